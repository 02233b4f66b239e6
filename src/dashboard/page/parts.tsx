import type { ComponentChildren } from 'preact';

const TONES: Record<string, string> = {
  good: 'ok online healthy running scheduled held set',
  warn: 'degraded silent waiting expire',
  bad: 'down offline unhealthy failed delete',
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

export function Note({ children }: { children: ComponentChildren }) {
  return <p class="note">{children}</p>;
}

export function Failure({ error }: { error: string | undefined }) {
  return error === undefined ? null : (
    <p class="note bad" role="status">
      {error}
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
