import { TablemeshError } from '../base/error.js';
import type { Entry } from '../codec/entry.js';
import { deadlineOfRun } from '../codec/lifetime.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { Replica } from '../replica/replica.js';
import type { Owners } from '../replica/store.js';

export interface OwnerLink {
  readonly run: number;
  readonly name: string;
  readonly isOld: boolean;
  send(stream: 'control', message: { kind: 'renew'; stamp: number }): void;
}

/**
 * Ends the ephemeral rows of each run that has no link to this node, and has them renewed when it has one again.
 *
 * Each node decides for itself and tells nobody, so one that is cut off takes no row from the others. A row that ends
 * leaves a tombstone under its own name, and a renewal is a touch. So neither undoes a write or a delete.
 */
export class Ephemerals implements Owners {
  readonly own: number;
  readonly #replica: Replica;
  readonly #refuseOld: () => void;
  /** These three are by the deadline that names a run. */
  readonly #links = new Map<number, OwnerLink>();
  readonly #stores = new Map<number, Set<LastWriteStore>>();
  /** The highest stamp of its rows that have ended here, until it has been asked to renew them. */
  readonly #ended = new Map<number, number>();
  #isAsking = false;

  /** `refuseOld` is for nodes of 0.2.0, which would keep such a row for good. */
  constructor(replica: Replica, refuseOld: () => void) {
    this.own = deadlineOfRun(replica.origin);
    this.#replica = replica;
    this.#refuseOld = refuseOld;
  }

  /** The deadline of an ephemeral row that this node writes. */
  deadline(): number {
    const old = [...this.#links.values()].filter(({ isOld }) => isOld).map(({ name }) => name);
    if (old.length === 0) return this.own;
    throw new TablemeshError(
      'PROTOCOL_MISMATCH',
      `Nodes of tablemesh 0.2.0 would keep an ephemeral row for good, and these still run: ${old.join(', ')}. Upgrade them first.`,
    );
  }

  isOnline(deadline: number): boolean {
    return deadline === this.own || this.#links.has(deadline);
  }

  held(store: LastWriteStore, deadline: number): void {
    const stores = this.#stores.get(deadline);
    if (!stores) this.#refuseOld();
    this.#stores.set(deadline, (stores ?? new Set<LastWriteStore>()).add(store));
  }

  ended({ deadline, stamp }: Entry): void {
    this.#ended.set(deadline, Math.max(stamp, this.#ended.get(deadline) ?? 0));
    if (this.#isAsking || !this.isOnline(deadline)) return;
    this.#isAsking = true;
    this.#replica.runtime.defer(() => {
      this.#isAsking = false;
      for (const owner of [this.own, ...this.#links.keys()]) this.#ask(owner);
    });
  }

  /** Before the first pull on that link, which then brings the renewed rows. */
  linked(link: OwnerLink): void {
    const deadline = deadlineOfRun(link.run);
    this.#links.set(deadline, link);
    this.#ask(deadline);
  }

  unlinked(link: OwnerLink): void {
    const deadline = deadlineOfRun(link.run);
    if (this.#links.get(deadline) !== link) return;
    this.#links.delete(deadline);
    for (const store of this.#stores.get(deadline) ?? [])
      for (const slot of store.slotsUntil(deadline)) store.endAt(slot);
    this.#stores.delete(deadline);
  }

  /** Some node has ended this run's rows up to that stamp. */
  renew(stamp: number): void {
    const replica = this.#replica;
    for (const store of this.#stores.get(this.own) ?? []) {
      for (const slot of store.slotsUntil(this.own))
        if (store.stampAt(slot) <= stamp) replica.offer(store, store.touchAt(slot, this.own, replica.clock.next()));
    }
  }

  #ask(deadline: number): void {
    const stamp = this.#ended.get(deadline);
    if (stamp === undefined) return;
    this.#ended.delete(deadline);
    if (deadline === this.own) this.renew(stamp);
    else this.#links.get(deadline)?.send('control', { kind: 'renew', stamp });
  }
}
