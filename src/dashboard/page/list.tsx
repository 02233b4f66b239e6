import type { ListName } from '../shapes.js';
import { Badge, Failure, Grid, Note } from './parts.js';
import { useLive } from './server.js';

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
  locks: { title: 'Locks', about: 'Who holds each lock, and who is next.', none: 'No lock is held or waited for.' },
  config: { title: 'Config', about: 'The settings that the members have agreed on.', none: 'Nothing is set.' },
};
const KINDS: Record<string, string> = { Value: 'code', Version: 'figure', 'Fencing token': 'code' };

export function List({ name }: { name: ListName }) {
  const { title, about, none } = LISTS[name];
  const { answer, error } = useLive('list', { name });
  const columns =
    answer?.columns.map((column, at) => ({ name: column, kind: at === 0 ? 'name' : KINDS[column] })) ?? [];
  const rows = answer?.rows.map((cells, line) => ({
    id: String(line),
    cells: cells.map((cell, at) => (columns[at].name === 'State' ? <Badge key="state" state={cell} /> : cell)),
  }));
  return (
    <>
      <h1 tabIndex={-1}>{title}</h1>
      <p class="lead">{about}</p>
      <section class="card" aria-label={title}>
        <Failure error={error} />
        {rows?.length ? <Grid columns={columns} rows={rows} /> : !error && <Note>{rows ? none : 'Loading…'}</Note>}
        {answer?.isCut && <Note>There are more than this page shows. Use tablemesh scan for all.</Note>}
      </section>
    </>
  );
}
