import { nameLabel, visible } from '../../base/labels.js';
import type { ClusterView, ConsensusView, MemberView } from '../shapes.js';
import { Chart } from './chart.js';
import type { History } from './history.js';
import { Badge, Card, Grid, Name, Note } from './parts.js';
import { LAG_MS, Picture } from './picture.js';
import { IS_COMMAND } from './server.js';
import { Tables } from './tables.js';
import { bytes, count, duration, number, sentence } from './words.js';

const SKEW_MS = 500;
const MEMBER_COLUMNS = [
  { name: 'Member', kind: 'name' },
  { name: 'State' },
  { name: 'Lag' },
  { name: 'Clock' },
  { name: 'Memory', kind: 'figure' },
];
const CONSENSUS_COLUMNS = [
  { name: 'Leader', kind: 'name labelled' },
  { name: 'Voters' },
  { name: 'Learners' },
  { name: 'Missing' },
  { name: 'Voters that may fail', kind: 'figure' },
  { name: 'Transactions', kind: 'figure' },
  { name: 'Conflicts', kind: 'figure' },
];
const CLIENT_COLUMNS = [{ name: 'Host', kind: 'name' }, { name: 'Clients', kind: 'figure' }, { name: 'Connected to' }];
const BACKUP_COLUMNS = [
  { name: 'Member', kind: 'name' },
  { name: 'State' },
  { name: 'Last good one' },
  { name: 'Every' },
  { name: 'Keeps' },
  { name: 'Folder', kind: 'code' },
];

/** As the others see it: the worst lag, and the middle one of the skews. */
function memberRow(member: MemberView, { members, processes }: ClusterView) {
  const { name, address, state, totals } = member;
  const process = processes[member.process ?? -1];
  const seen = members.flatMap(({ links }) => links.filter(({ to }) => to === name));
  const lagMs = Math.max(...seen.map((link) => link.lagMs));
  const skews = seen.map((link) => link.skewMs).sort((one, other) => Math.abs(one) - Math.abs(other));
  const skewMs = member.offsetMs || skews[(skews.length - 1) >> 1];
  // One that is frozen lacks nothing until somebody writes, and one that is starting may lack anything.
  const lag = lagMs > LAG_MS ? `${duration(lagMs)} behind` : totals && state !== 'down' ? 'up to date' : 'unknown';
  const clock =
    Math.abs(skewMs) > SKEW_MS ? `${duration(Math.abs(skewMs))} ${skewMs > 0 ? 'ahead' : 'behind'}` : 'in step';
  const title = (
    <>
      <Name of={name} /> <small>{address}</small>
    </>
  );
  return {
    id: name,
    cells: [
      title,
      <Badge key="state" state={state} />,
      ...(seen.length > 0 ? [lag, totals ? clock : 'unknown'] : ['', '']),
      process && (
        <>
          {bytes(process.memoryBytes)} {process.members > 1 && <small>shared by {process.members}</small>}
        </>
      ),
    ],
  };
}

function consensusRow(
  { leader, voters, learners, missing, mayFail }: ConsensusView,
  { commits, conflicts }: ClusterView['transactions'],
) {
  const names = (some: string[]) =>
    [...some]
      .sort((one, other) => one.localeCompare(other, 'en', { numeric: true }))
      .map(nameLabel)
      .join(', ') || 'none';
  return {
    id: 'group',
    cells: [
      leader === undefined ? <Badge state="no leader" tone="bad" /> : nameLabel(leader),
      names(voters),
      names(learners),
      names(missing),
      number(mayFail),
      number(commits),
      number(conflicts),
    ],
  };
}

/** An app of many hosts would fill the page. */
const MAX_HOSTS = 12;

function Clients({ members }: { members: MemberView[] }) {
  const hosts = new Map<string, { total: number; names: string[] }>();
  for (const { name, clients } of members) {
    for (const { host, count: connected } of clients) {
      const { total, names } = hosts.get(host) ?? { total: 0, names: [] };
      hosts.set(host, { total: total + connected, names: [...names, `${nameLabel(name)} (${number(connected)})`] });
    }
  }
  const all = [...hosts].sort(
    ([oneHost, one], [host, other]) => other.total - one.total || oneHost.localeCompare(host),
  );
  const rows = all
    .slice(0, MAX_HOSTS)
    .map(([host, { total, names }]) => ({ id: host, cells: [host || 'unknown', number(total), names.join(', ')] }));
  const total = all.reduce((sum, [, host]) => sum + host.total, 0);
  return (
    <Card
      title="Clients"
      tools={
        total > 0 && (
          <small>
            {number(total)} connected{IS_COMMAND && ', with this dashboard'}
          </small>
        )
      }
    >
      {rows.length > 0 ? (
        <Grid columns={CLIENT_COLUMNS} rows={rows} />
      ) : (
        <Note>No member that answers has a client.</Note>
      )}
      {all.length > MAX_HOSTS && <Note>And {count(all.length - MAX_HOSTS, 'more host')}.</Note>}
    </Card>
  );
}

function Backups({ members }: { members: MemberView[] }) {
  const rows = members.flatMap(({ name, backups }) =>
    backups.map(({ folder, everyMs, keep, ageMs, state }) => ({
      id: name,
      cells: [
        nameLabel(name),
        <Badge key="state" state={state} />,
        ageMs === undefined ? 'none yet' : `${duration(ageMs)} ago`,
        duration(everyMs),
        keep === undefined ? 'all' : number(keep),
        nameLabel(folder),
      ],
    })),
  );
  return (
    <Card title="Backups">
      {rows.length > 0 ? (
        <Grid columns={BACKUP_COLUMNS} rows={rows} />
      ) : (
        <Note>
          No member that answers runs with <code>serve --backup-dir</code>. Dumps that you take yourself do not show
          here.
        </Note>
      )}
    </Card>
  );
}

/** Each problem once, with the members that have it. */
function problemsOf(members: MemberView[]): [string, string[]][] {
  const found = new Map<string, string[]>();
  for (const { name, state, problems } of members) {
    const all = state === 'silent' ? ['It has a link, but gives no figures. It is frozen, or very busy.'] : problems;
    for (const problem of all) found.set(problem, [...(found.get(problem) ?? []), nameLabel(name)]);
  }
  return [...found];
}

export function Overview({ view, history, isStale }: { view: ClusterView; history: History; isStale: boolean }) {
  const { cluster, members, processes, consensus, transactions } = view;
  const online = members.filter(({ state }) => state !== 'offline').length;
  const problems = problemsOf(members);
  const { samples } = history;
  return (
    <>
      <h1 tabIndex={-1}>
        <Name of={cluster} /> <Badge state={isStale ? 'unknown' : problems.length > 0 ? 'degraded' : 'ok'} />
      </h1>
      <p class="lead">
        {online} of {count(members.length, 'member')} online.{' '}
        {problems.length > 0 ? `${count(problems.length, 'problem')}.` : 'No problems.'}
      </p>
      {problems.length > 0 && (
        <ul class="card problems" aria-label="Problems">
          {problems.map(([problem, names]) => (
            <li key={problem}>
              {sentence(visible(problem))} <small>On {names.join(', ')}</small>
            </li>
          ))}
        </ul>
      )}
      <Card title="Members">
        <div class="members">
          <Picture members={members} />
          <Grid columns={MEMBER_COLUMNS} rows={members.map((member) => memberRow(member, view))} />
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
        <Chart
          title="Memory"
          unit={`in ${processes.length} ${processes.length === 1 ? 'process' : 'processes'}`}
          measure="memory"
          samples={samples}
          format={bytes}
        />
      </div>
      <Tables view={view} />
      <Clients members={members} />
      <Backups members={members} />
    </>
  );
}
