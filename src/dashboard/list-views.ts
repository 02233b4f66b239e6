import { selectRows, valuesAt } from '../admin/downloads.js';
import type { Overview } from '../admin/protocol.js';
import { RESERVED_LIVE } from '../base/limits.js';
import { TICKETS } from '../consensus/machine/calls.js';
import type { Ticket } from '../consensus/machine/lock-queues.js';
import { isHidden, type Setting } from '../coordination/config/tree.js';
import { TASK_LOCKS } from '../coordination/group-permits.js';
import type { ScheduleReport } from '../coordination/tasks/options.js';
import type { TaskReport } from '../coordination/tasks/placement.js';
import { stateOf } from '../coordination/tasks/state.js';
import type { Registration } from '../services/beacon.js';
import type { Owner } from '../services/live-rows.js';
import type { ServiceInstance } from '../services/registry/index.js';
import { CONFIG_TABLES } from '../tables/table/config-eraser.js';
import type { AdminClient } from './admin-client.js';
import type { Mask } from './mask.js';
import type { ListName, ListView } from './shapes.js';

const MAX_ROWS = 2000;

interface Context {
  /** The name of the member that is that run, if it is online. */
  nameOf(id: string): string | undefined;
  /** Online, or else the last run of a member that is not. */
  isCurrent(row: Owner): boolean;
  preview(key: string, value: unknown): string;
}

interface ListDefinition {
  /** The first of these that has rows is read. */
  tables: string[];
  columns: string[];
  lines(rows: never[], context: Context): string[][];
}

function grouped<Item>(items: readonly Item[], nameOf: (item: Item) => string): [string, Item[]][] {
  const groups = new Map<string, Item[]>();
  for (const item of items) (groups.get(nameOf(item)) ?? groups.set(nameOf(item), []).get(nameOf(item)))?.push(item);
  return [...groups];
}

function describeSchedule({ pattern, timezone, runningAt, nextAt, failedAt }: ScheduleReport): string {
  const times = Object.entries({
    'the run of': runningAt,
    'failed at': failedAt,
    'next at': runningAt ? undefined : nextAt,
  })
    .filter(([, time]) => Number.isFinite(time))
    .map(([words, time]) => `${words} ${new Date(time as number).toISOString().replace('.000', '')}`);
  return [`schedule ${pattern} in ${timezone}`, ...times].join('; ');
}

function scheduleState({ runningAt, failedAt }: ScheduleReport): string {
  return runningAt ? 'running' : failedAt ? 'failed' : 'scheduled';
}

const LISTS: Record<ListName, ListDefinition> = {
  beacon: {
    tables: [`${RESERVED_LIVE}beacon`],
    columns: ['Role', 'Member', 'State', 'Needs', 'Waits for'],
    lines(rows: (Registration & Owner)[], { nameOf, isCurrent }) {
      const offered = new Set(rows.filter(({ nodeId }) => nameOf(nodeId)).map(({ resource }) => resource));
      return rows.filter(isCurrent).map(({ resource, node, nodeId, requirements = [] }) => {
        const lacking = requirements.filter((role) => !offered.has(role));
        const state = !nameOf(nodeId) ? 'offline' : lacking.length > 0 ? 'waiting' : 'online';
        return [resource, node, state, requirements.join(', '), lacking.join(', ')];
      });
    },
  },
  services: {
    tables: [`${RESERVED_LIVE}services`],
    columns: ['Service', 'Member', 'State', 'Capabilities'],
    lines: (rows: (ServiceInstance & Owner)[], { nameOf, isCurrent }) =>
      rows.filter(isCurrent).map(({ name, node, nodeId, healthy, capabilities }) => {
        const state = !nameOf(nodeId) ? 'offline' : healthy ? 'healthy' : 'unhealthy';
        return [name, node, state, capabilities.join(', ')];
      }),
  },
  tasks: {
    tables: [`${RESERVED_LIVE}tasks`],
    columns: ['Task', 'Kind', 'State', 'Runs on', 'Declared on'],
    lines(rows: ({ tasks: TaskReport[] } & Owner)[], { nameOf }) {
      const reports = rows.flatMap(({ node, nodeId, tasks }) =>
        nameOf(nodeId) ? tasks.map((task) => ({ ...task, node })) : [],
      );
      return grouped(reports, ({ name }) => name).map(([name, all]) => {
        const { kind, partitions, schedule } = all.find(({ claims }) => claims.length > 0) ?? all[0];
        const runners = all.flatMap(({ node, claims }) => {
          const running = claims.filter(({ state }) => state === 'running').length;
          return running === 0 ? [] : partitions > 1 ? `${node} (${running} of ${partitions})` : node;
        });
        return [
          name,
          schedule ? describeSchedule(schedule) : kind,
          schedule && runners.length > 0 ? scheduleState(schedule) : stateOf(all),
          runners.sort().join(', '),
          all
            .map(({ node }) => node)
            .sort()
            .join(', '),
        ];
      });
    },
  },
  locks: {
    tables: [TICKETS],
    columns: ['Lock', 'State', 'Held by', 'Fencing token', 'In line'],
    lines: (rows: Ticket[], { nameOf }) =>
      grouped(
        rows.filter(({ lock }) => !lock.startsWith(TASK_LOCKS)),
        ({ lock }) => lock,
      ).map(([lock, tickets]) => {
        const names = (some: Ticket[]): string =>
          some.map(({ owner, leaseMs }) => (leaseMs ? 'a client' : (nameOf(owner) ?? 'an offline member'))).join(', ');
        const holders = tickets.filter(({ token }) => token > 0);
        const permits = Math.min(...(holders.length > 0 ? holders : tickets).map((ticket) => ticket.permits));
        const waiters = tickets.filter(({ token }) => token === 0).sort((one, other) => one.place - other.place);
        return [
          lock,
          holders.length > 0 ? 'held' : 'waiting',
          names(holders) + (permits > 1 ? ` (${holders.length} of ${permits} permits)` : ''),
          holders.map(({ token }) => token).join(', '),
          names(waiters),
        ];
      }),
  },
  config: {
    tables: [CONFIG_TABLES.mirrored, CONFIG_TABLES.own],
    columns: ['Key', 'Value', 'Version'],
    lines(rows: Setting[], { preview }) {
      const versions = new Map(rows.map(({ key, version }) => [key, version]));
      return rows
        .filter((row) => row.value !== undefined && !isHidden(row, (key) => versions.get(key)))
        .map(({ key, value, version }) => [key, preview(key, value), String(version)]);
    },
  },
};

export const LIST_NAMES = Object.keys(LISTS);

/** It reads the services' tables, so no member need have opened them. */
export async function listView(
  client: AdminClient,
  mask: Mask,
  { members, tables }: Overview,
  name: ListName,
): Promise<ListView> {
  const { columns, lines, tables: names } = LISTS[name];
  const [held] = names.flatMap((wanted) => tables.filter((table) => table.name === wanted && table.rows > 0));
  if (!held) return { columns, rows: [], isCut: false };
  const values = valuesAt(Date.now());
  const rows: unknown[] = [];
  for await (const batch of selectRows(client, { tables: [held.name], limit: MAX_ROWS }))
    rows.push(...batch.map((row) => values.valueOf(row)));

  const online = members.filter(({ status }) => status === 'online');
  const nameOf = (id: string): string | undefined => online.find((member) => member.id === id)?.name;
  const shown = lines(rows as never[], {
    nameOf,
    isCurrent: ({ node, nodeId }) => nameOf(nodeId) !== undefined || !online.some((member) => member.name === node),
    preview: (key, value) => mask.row({ table: held.name, type: held.type }, { key, value, bytes: 0 }).preview,
  });
  shown.sort((one, other) => one.join(' ').localeCompare(other.join(' '), 'en', { numeric: true }));
  return { columns, rows: shown, isCut: held.rows > MAX_ROWS };
}
