import type { Overview } from '../../admin/protocol.js';
import { nameLabel } from '../../base/labels.js';
import type { Owner } from '../../services/live-rows.js';
import { grouped } from '../grouped.js';

/** How the rows of one of the package's own tables become the lines of a page. */
export interface ListDefinition {
  /** The first of these that has rows is read. */
  tables: string[];
  columns: string[];
  /** `now` is the cluster's time. */
  lines(rows: never[], owners: Owners, view: { now: number; preview(value: unknown): string }): string[][];
}

/** The members that rows name by their runs. A row says only what its member last wrote. */
export class Owners {
  readonly #online: Overview['members'];

  constructor({ members }: Overview) {
    this.#online = members.filter(({ status }) => status === 'online');
  }

  /** The member that is that run, if it is online. */
  of(id: string): Overview['members'][number] | undefined {
    return this.#online.find((member) => member.id === id);
  }

  /** Why that run's rows cannot be taken at their word. */
  absence(id: string): 'offline' | 'silent' | undefined {
    const member = this.of(id);
    return !member ? 'offline' : member.vitals ? undefined : 'silent';
  }

  /** Online, or else the last run of a member that is not. */
  isCurrent({ node, nodeId }: Owner): boolean {
    return this.of(nodeId) !== undefined || !this.#online.some(({ name }) => name === node);
  }

  /** Whether the answering member has one. */
  get hasLeader(): boolean {
    return this.#online[0]?.vitals?.health.consensus?.leader !== undefined;
  }
}

const MAX_NAMED = 8;

export function listed(texts: readonly string[]): string {
  const more = texts.length - MAX_NAMED;
  return texts.slice(0, MAX_NAMED).join(', ') + (more > 0 ? ` and ${more.toLocaleString('en-US')} more` : '');
}

/** Each name once, with its count if it comes more often. */
export function named(names: readonly string[]): string {
  return listed(
    grouped(names, nameLabel).map(([name, { length }]) =>
      length > 1 ? `${name} × ${length.toLocaleString('en-US')}` : name,
    ),
  );
}
