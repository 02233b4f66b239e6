import type { ListName } from '../shapes.js';
import { useLive } from './live.js';
import { Age, Badge, Failure, Grid, Note, Pager, RevealHint } from './parts.js';
import { go, useRoute, wholeNumber } from './route.js';
import { ask } from './server.js';
import { KeyLink, Value } from './value.js';

export const LISTS: Record<ListName, { title: string; about: string; none: string }> = {
  beacon: {
    title: 'Beacon',
    about: 'The role that each member offers, and those that it needs.',
    none: 'No member has registered with the beacon.',
  },
  services: { title: 'Services', about: 'Each instance that takes calls.', none: 'No member offers a service.' },
  tasks: {
    title: 'Tasks',
    about: 'The work that the cluster keeps running, and where it runs.',
    none: 'No member has declared a task.',
  },
  schedules: {
    title: 'Schedules',
    about:
      'The jobs that start at set times. Run is the time of the one that is under way, or of the last if that threw.',
    none: 'No member has declared a schedule.',
  },
  locks: { title: 'Locks', about: 'Who holds each lock, and who is next.', none: 'No lock is held or waited for.' },
  config: { title: 'Config', about: 'The settings that the members have agreed on.', none: 'Nothing is set.' },
};
const KINDS: Record<string, string> = {
  Value: 'code',
  Version: 'figure',
  'Fencing token': 'code',
  Waiting: 'figure',
  Kind: 'unbroken',
  Errors: 'unbroken',
  Run: 'unbroken',
  'Next run': 'unbroken',
};

function cellOf(column: string, text: string) {
  if (column === 'State') return <Badge state={text} />;
  return column === 'Key' ? <KeyLink label={text} link={text} /> : text || undefined;
}

export function List({ name }: { name: ListName }) {
  const { title, about, none } = LISTS[name];
  const { n, key } = useRoute();
  const page = wholeNumber(n, 1);
  const { answer, at, error, isLoading } = useLive(String(page), (signal) => ask('list', { name, page }, signal));
  const columns =
    answer?.columns.map((column, at) => ({ name: column, kind: at === 0 ? 'name' : KINDS[column] })) ?? [];
  const rows = answer?.rows.map((cells, line) => ({
    id: String(line),
    cells: cells.map((cell, at) => cellOf(columns[at].name, cell)),
  }));
  return (
    <>
      <h1 tabIndex={-1}>
        {title} <Age at={at} />
      </h1>
      <p class="lead">
        {about}
        {answer?.isMasked && (
          <>
            {' '}
            The values are masked. <RevealHint />
          </>
        )}
      </p>
      {name === 'config' && key && <Value key={key} link={key} />}
      <section class="card" aria-label={title}>
        <Failure error={error ?? answer?.doubt} />
        {isLoading && <Note>Loading…</Note>}
        {answer?.total === 0 && <Note>{none}</Note>}
        {rows && rows.length > 0 && (
          <div class={isLoading ? 'loading' : undefined} inert={isLoading}>
            <Grid columns={columns} rows={rows} />
          </div>
        )}
        {answer && <Pager page={page} total={answer.total} turn={(to) => go({ n: to })} />}
      </section>
    </>
  );
}
