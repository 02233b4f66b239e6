import type { ComponentChildren } from 'preact';
import { nameLabel, visible } from '../../base/labels.js';
import { LIST_ROWS } from '../shapes.js';
import { isOld, useAge } from './live.js';
import { IS_COMMAND } from './server.js';
import { duration, number } from './words.js';

const TONES: Record<string, string> = {
  good: 'ok online healthy running scheduled held set',
  warn: 'degraded silent waiting expire unknown stopping unstable overdue',
  bad: 'down offline unhealthy failed delete restarting lost',
};

export function toneOf(state: string): string {
  return Object.keys(TONES).find((tone) => TONES[tone].split(' ').includes(state)) ?? 'plain';
}

export function Badge({ state, tone = toneOf(state) }: { state: string; tone?: string }) {
  return <span class={`badge ${tone}`}>{state}</span>;
}

export function Card({
  title,
  tools,
  children,
}: {
  title: string;
  tools?: ComponentChildren;
  children: ComponentChildren;
}) {
  return (
    <section class="card" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {tools}
      </header>
      {children}
    </section>
  );
}

/** A user's name for something. */
export function Name({ of }: { of: string }) {
  return <bdi class="exact">{nameLabel(of)}</bdi>;
}

/** Says when something was read, once that is too long ago for it to pass as current. */
export function Age({ at, always }: { at: number | undefined; always?: boolean }) {
  const ageMs = useAge(at);
  return at !== undefined && (always || isOld(ageMs)) ? (
    <span class="badge warn">Read {duration(ageMs)} ago</span>
  ) : null;
}

/** Completes a sentence that says what is masked. */
export function RevealHint() {
  return IS_COMMAND ? (
    <>
      To see them, run the command with <code>--reveal</code>.
    </>
  ) : (
    <>
      To see them, give the dashboard <code>reveal: true</code>.
    </>
  );
}

/** Not `disabled`, which would take the focus from a keyboard's reader. */
export function Step({ label, take }: { label: string; take: (() => void) | false | undefined }) {
  return (
    <button type="button" aria-disabled={!take} onClick={take || undefined}>
      {label}
    </button>
  );
}

/** For a list whose length is known. */
export function Pager({ page, total, turn }: { page: number; total: number; turn(page: string): void }) {
  const last = Math.max(1, Math.ceil(total / LIST_ROWS));
  if (last === 1 && page === 1) return null;
  return (
    <footer>
      <small>
        {page > last ? 'The list ends at page' : `Page ${number(page)} of`} {number(last)}, {number(total)} in all
      </small>
      <Step label="Previous" take={page > 1 && (() => turn(String(Math.min(last, page - 1))))} />
      <Step label="Next" take={page < last && (() => turn(String(page + 1)))} />
    </footer>
  );
}

export function Note({ children }: { children: ComponentChildren }) {
  return <p class="note">{children}</p>;
}

export function Failure({ error }: { error: string | undefined }) {
  return error === undefined ? null : (
    <p class="note bad" role="status">
      {visible(error)}
    </p>
  );
}

/** A column's `kind` is the class of its cells. A narrow window shows each row as a list, by `data-name`. */
export function Grid({
  columns,
  rows,
}: {
  columns: { name: string; kind?: string }[];
  rows: { id: string; cells: ComponentChildren[] }[];
}) {
  return (
    <table>
      <thead>
        <tr>
          {columns.map(({ name, kind }) => (
            <th key={name} scope="col" class={kind}>
              {name}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map(({ id, cells }) => (
          <tr key={id}>
            {columns.map(({ name, kind }, at) => (
              <td key={name} class={kind} data-name={name}>
                {cells[at]}
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}
