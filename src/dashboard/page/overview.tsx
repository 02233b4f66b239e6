import type { ClusterView, ConsensusView, MemberView, TableView } from '../shapes.js';
import { Chart } from './chart.js';
import type { History } from './history.js';
import { Badge, Card, Grid, Note } from './parts.js';
import { LAG_MS, Picture } from './picture.js';
import { linkTo } from './route.js';
import { bytes, count, duration, hitRate, number, sentence } from './words.js';

const SKEW_MS = 500;
const MEMBER_COLUMNS = [
  { name: 'Member', kind: 'name' },
  { name: 'State' },
  { name: 'Lag' },
  { name: 'Clock' },
  { name: 'Memory', kind: 'figure' },
];
const CONSENSUS_COLUMNS = [
  { name: 'Leader', kind: 'name' },
  { name: 'Voters', kind: 'names' },
  { name: 'Learners', kind: 'names' },
  { name: 'Missing', kind: 'names' },
  { name: 'Voters that may fail', kind: 'figure' },
  { name: 'Transactions', kind: 'figure' },
  { name: 'Conflicts', kind: 'figure' },
];
const TABLE_COLUMNS = [
  { name: 'Table', kind: 'name' },
  { name: 'Type' },
  { name: 'Rows', kind: 'figure' },
  { name: 'Size', kind: 'figure' },
  { name: 'Hit rate', kind: 'figure' },
];

/** As the others see it: the worst lag, and the middle one of the skews. */
function memberRow(member: MemberView, members: MemberView[]) {
  const { name, address, state, totals } = member;
  const seen = members.flatMap(({ links }) => links.filter(({ to }) => to === name));
  const lagMs = Math.max(...seen.map((link) => link.lagMs));
  const skews = seen.map((link) => link.skewMs).sort((one, other) => Math.abs(one) - Math.abs(other));
  const skewMs = member.offsetMs || skews[(skews.length - 1) >> 1];
  const lag = lagMs > LAG_MS ? `${duration(lagMs)} behind` : 'up to date';
  const clock =
    Math.abs(skewMs) > SKEW_MS ? `${duration(Math.abs(skewMs))} ${skewMs > 0 ? 'ahead' : 'behind'}` : 'in step';
  const title = (
    <>
      <bdi>{name}</bdi> <small>{address}</small>
    </>
  );
  return {
    id: name,
    cells: [
      title,
      <Badge key="state" state={state} />,
      ...(seen.length > 0 ? [lag, clock] : ['', '']),
      totals && bytes(totals.memoryBytes),
    ],
  };
}

function consensusRow(
  { leader, voters, learners, missing, mayFail }: ConsensusView,
  { commits, conflicts }: ClusterView['transactions'],
) {
  const names = (some: string[]) =>
    [...some].sort((one, other) => one.localeCompare(other, 'en', { numeric: true })).join(', ') || 'none';
  return {
    id: 'group',
    cells: [
      leader ?? <Badge state="no leader" tone="bad" />,
      names(voters),
      names(learners),
      names(missing),
      number(mayFail),
      number(commits),
      number(conflicts),
    ],
  };
}

function tableRow(view: TableView) {
  const { table, type, rows } = view;
  const link = <a href={linkTo({ page: 'table', table, type })}>{table}</a>;
  return {
    id: `${type} ${table}`,
    cells: [link, type, number(rows), bytes(view.bytes), view.countsHits ? hitRate(view) : ''],
  };
}

/** Each problem once, with the members that have it. */
function problemsOf(members: MemberView[]): [string, string[]][] {
  const found = new Map<string, string[]>();
  for (const { name, state, problems } of members) {
    const all = state === 'silent' ? ['It has a link, but gives no figures. It is frozen, or very busy.'] : problems;
    for (const problem of all) found.set(problem, [...(found.get(problem) ?? []), name]);
  }
  return [...found];
}

export function Overview({
  view: { cluster, members, consensus, transactions, tables, via },
  history,
}: {
  view: ClusterView;
  history: History;
}) {
  const online = members.filter(({ state }) => state !== 'offline').length;
  const problems = problemsOf(members);
  const isInner = ({ table }: TableView): boolean =>
    table.startsWith('tablemesh:live:') && !/^tablemesh:live:(next|use-cache):/.test(table);
  const [own, inner] = [tables.filter((table) => !isInner(table)), tables.filter(isInner)];
  const { samples } = history;
  return (
    <>
      <h1 tabIndex={-1}>
        <bdi>{cluster}</bdi> <Badge state={problems.length > 0 ? 'degraded' : 'ok'} />
      </h1>
      <p class="lead">
        {online} of {count(members.length, 'member')} online.{' '}
        {problems.length > 0 ? `${count(problems.length, 'problem')}.` : 'No problems.'}
      </p>
      {problems.length > 0 && (
        <ul class="card problems" aria-label="Problems">
          {problems.map(([problem, names]) => (
            <li key={problem}>
              {sentence(problem)} <small>On {names.join(', ')}</small>
            </li>
          ))}
        </ul>
      )}
      <Card title="Members">
        <div class="members">
          <Picture members={members} />
          <Grid columns={MEMBER_COLUMNS} rows={members.map((member) => memberRow(member, members))} />
        </div>
      </Card>
      {consensus && (
        <Card title="Consensus" tools={<small>Decides atomic calls, locks, singletons and config</small>}>
          <Grid columns={CONSENSUS_COLUMNS} rows={[consensusRow(consensus, transactions)]} />
        </Card>
      )}
      <div class="charts">
        <Chart title="Writes" unit="a second" measure="writes" samples={samples} format={number} />
        <Chart title="Traffic between members" unit="a second" measure="traffic" samples={samples} format={bytes} />
        <Chart title="Memory" unit="in all processes" measure="memory" samples={samples} format={bytes} />
      </div>
      <Card title="Tables" tools={<small>As {via} holds them</small>}>
        {own.length > 0 ? (
          <Grid columns={TABLE_COLUMNS} rows={own.map(tableRow)} />
        ) : (
          <Note>The cluster has no tables yet.</Note>
        )}
        {inner.length > 0 && (
          <details class="inner">
            <summary>{count(inner.length, 'table')} of the package's own</summary>
            <Grid columns={TABLE_COLUMNS} rows={inner.map(tableRow)} />
          </details>
        )}
      </Card>
    </>
  );
}
