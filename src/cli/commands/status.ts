import type { Command } from 'commander';
import { clusterConsensus } from '../../admin/consensus.js';
import { selectRows, valuesAt } from '../../admin/downloads.js';
import type { Health } from '../../admin/health.js';
import type { ClusterStatus, Report } from '../../admin/protocol.js';
import { codeOf, TablemeshError } from '../../base/error.js';
import { RESERVED_LIVE } from '../../base/limits.js';
import type { Consensus } from '../../consensus/report.js';
import { fieldOf } from '../../tables/pattern.js';
import { Client } from '../client.js';
import { Columns } from '../columns.js';
import { examples, flagsOf } from '../flags.js';
import { formatNumber, print } from '../output.js';
import { printable } from '../printable.js';
import { toTagged } from '../rows/tagged-json.js';

interface MemberStatus {
  name: string;
  address: string | null;
  status: 'online' | 'offline';
  health: Health['status'] | null;
  problems: string[];
  /** The longest that it has lacked another member's write. */
  lagMs: number | null;
}

export function addStatus(program: Command): void {
  program
    .command('status')
    .summary('Show members, health, lag, the leader, registrations, and whether the replicas agree.')
    .description(
      'Show the members with their health and lag, the leader and the voters, the registrations with the beacon, and whether the replicas agree.',
    )
    .option('--check', 'exit with 1 unless every online member is healthy and no replicas differ')
    .addHelpText('after', examples('tablemesh status --peers 10.0.0.5:4370', 'tablemesh status --check --json'))
    .action(async (_, command: Command) => {
      const flags = flagsOf<{ check?: boolean }>(command);
      const client = await Client.open(flags);
      const status = await client.ask('status', {});
      const members = membersOf(status);
      const replicas = agreementOf(status);
      const consensus = clusterConsensus(status.members.map(({ name, report }) => ({ name, health: report?.health })));
      // A member that is still joining holds reads back, and its health is what the operator came for.
      const registrations = members[0].health === 'down' ? [] : await registrationsOf(client, status);
      const well = members.every(({ status, health }) => status === 'offline' || health === 'ok');
      const health = well && replicas.state !== 'differ' ? 'ok' : 'degraded';
      const { cluster } = client;
      members.sort((one, other) => (one.name < other.name ? -1 : 1));
      const group = consensus && { consensus: { ...consensus, leader: consensus.leader ?? null } };
      if (flags.json) await print([toTagged({ cluster, health, members, ...group, replicas, registrations })]);
      else {
        const online = members.filter((member) => member.status === 'online').length;
        const title = `Cluster ${cluster} is ${health}: ${online} of ${members.length} members online. ${verdict(replicas)}`;
        const parts = [
          [printable(title)],
          memberLines(members),
          consensus ? consensusLines(consensus) : [],
          problemLines(members),
          registrationLines(registrations),
        ];
        await print(
          parts.filter(({ length }) => length > 0).flatMap((lines, at) => (at === 0 ? lines : ['', ...lines])),
        );
      }
      if (flags.check && health !== 'ok')
        throw new TablemeshError('REJECTED', 'The cluster is degraded. See the problems in its status.');
    });
}

function membersOf({ members }: ClusterStatus): MemberStatus[] {
  const links = members.flatMap(({ report }) => report?.peers ?? []);
  return members.map(({ name, address = null, status, report }) => ({
    name,
    address,
    status,
    health: report?.health.status ?? null,
    problems: report?.health.problems ?? (status === 'online' ? ['peers: it has a link, but gave no report.'] : []),
    lagMs:
      status === 'offline'
        ? null
        : Math.max(0, ...links.filter((link) => link.name === name).map(({ lagMs }) => lagMs)),
  }));
}

function verdict({ state, tables }: Agreement): string {
  if (state === 'agree') return 'The replicas agree.';
  if (state === 'unknown') return 'Not every replica could be compared.';
  if (state === 'changing')
    return `The replicas agree, but for tables that are being written to: ${tables.join(', ')}.`;
  return `The replicas differ in: ${tables.join(', ')}.`;
}

function memberLines(members: readonly MemberStatus[]): string[] {
  return new Columns(['MEMBER', 'ADDRESS', 'STATUS', 'HEALTH', 'LAG'], ['LAG']).lines(
    members.map(({ name, address, status, health, lagMs }) => [
      name,
      address ?? '-',
      status,
      health ?? '-',
      lagMs === null ? '-' : `${formatNumber(lagMs)} ms`,
    ]),
  );
}

function consensusLines({ leader, voters, learners, mayFail, missing }: Consensus): string[] {
  const list = (names: readonly string[]): string => names.toSorted().join(', ') || '-';
  return [
    `Leader:    ${leader ?? 'none'}`,
    `Voters:    ${list(voters)}${leader === undefined ? '' : ` (${mayFail} may fail)`}`,
    `Learners:  ${list(learners)}`,
    ...(missing.length > 0 ? [`Missing:   ${list(missing)}`] : []),
  ].map(printable);
}

function problemLines(members: readonly MemberStatus[]): string[] {
  return new Columns(['MEMBER', 'PROBLEM']).lines(
    members.flatMap(({ name, problems }) => problems.map((problem) => [name, problem])),
  );
}

function registrationLines(registrations: readonly RegistrationStatus[]): string[] {
  return new Columns(['RESOURCE', 'MEMBER', 'STATUS', 'REQUIRES']).lines(
    registrations.map(({ resource, node, status, requirements }) => [
      resource,
      node,
      status,
      requirements.join(', ') || '-',
    ]),
  );
}

interface Agreement {
  /**
   * `'differ'` only if the members have applied the same writes and still hold other rows. `'changing'` if writes were
   * on their way. `'unknown'` if an online member gave no report.
   */
  state: 'agree' | 'changing' | 'differ' | 'unknown';
  /** Those that were not the same on every member. */
  tables: string[];
}

export function agreementOf({ members }: ClusterStatus): Agreement {
  const online = members.filter(({ status }) => status === 'online');
  const reports = online.flatMap(({ report }): Report[] => (report ? [report] : []));
  const holders = new Map<string, { name: string; count: number }>();
  for (const { name, type, digest } of reports.flatMap(({ digests }) => digests)) {
    const id = `${type} ${digest} ${name}`;
    holders.set(id, { name, count: (holders.get(id)?.count ?? 0) + 1 });
  }
  const uneven = [...holders.values()].filter(({ count }) => count < reports.length);
  const tables = [...new Set(uneven.map(({ name }) => name))].sort();
  if (tables.length === 0) return { state: reports.length < online.length ? 'unknown' : 'agree', tables };
  const settled = reports.every(({ seen }) => seen !== undefined && seen === reports[0].seen);
  return { state: settled ? 'differ' : 'changing', tables };
}

/** A node's role, as it told the beacon. */
interface RegistrationStatus {
  node: string;
  resource: string;
  requirements: string[];
  status: 'online' | 'offline';
}

/** By role. It reads the beacon's table, so the member need not have opened a `Beacon`. */
async function registrationsOf(client: Client, { members }: ClusterStatus): Promise<RegistrationStatus[]> {
  const online = members.filter(({ status }) => status === 'online');
  const values = valuesAt(Date.now());
  const found: RegistrationStatus[] = [];
  try {
    for await (const rows of selectRows(client, { tables: [`${RESERVED_LIVE}beacon`] })) {
      for (const value of rows.map((row) => values.valueOf(row))) {
        const node = String(fieldOf(value, 'node'));
        const running = online.some(({ id }) => id === fieldOf(value, 'nodeId'));
        if (!running && online.some(({ name }) => name === node)) continue; // of a run that a restart has replaced
        const requirements = [fieldOf(value, 'requirements') ?? []].flat().map(String);
        found.push({
          node,
          resource: String(fieldOf(value, 'resource')),
          requirements,
          status: running ? 'online' : 'offline',
        });
      }
    }
  } catch (error) {
    if (codeOf(error) !== 'NOT_FOUND') throw error;
  }
  return found.sort(
    (one, other) => one.resource.localeCompare(other.resource, 'en') || one.node.localeCompare(other.node, 'en'),
  );
}
