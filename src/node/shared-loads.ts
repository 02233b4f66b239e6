import { RESERVED } from '../base/limits.js';
import { rendezvous } from '../base/rendezvous.js';
import { ByteReader } from '../codec/byte-reader.js';
import { ByteWriter } from '../codec/byte-writer.js';
import type { Key, Packed } from '../codec/entry.js';
import type { Store } from '../replica/store.js';
import type { ShareLoad } from '../table/cache.js';
import type { Engine } from './engine.js';

const CLAIM = `${RESERVED}cache:claim`;
const RELEASE = `${RESERVED}cache:release`;
/** A node that has not answered a heartbeat for this many of them is not asked who should load. */
const SILENT_BEATS = 2;

interface Claim {
  cache: string;
  key: Key;
  /** Names this attempt among those of its node. */
  id: number;
  waitMs: number;
  staleMs: number;
  /** The stamp of the last write to the key that the claimant knows of. A load from before it is no use to it. */
  since: number;
}
type Release = Pick<Claim, 'cache' | 'key' | 'id'> & { loaded: boolean; value?: Uint8Array };
/** Load it yourself, or here is the result. */
type Verdict = { load: true } | { load: false; value?: Uint8Array };

interface Claimant {
  readonly from: string;
  readonly claim: Claim;
  answer(verdict: Verdict): void;
}

/** One key that is being loaded: by the first claimant, while the rest wait. */
interface Lease {
  claimants: Claimant[];
  timer?: NodeJS.Timeout;
}

function lastWrite(store: Store | undefined, key: Key): number {
  return Math.max(store?.marks.floor ?? 0, store?.entriesOf(key)[0]?.rankStamp ?? 0);
}

function toBytes(packed: Packed | undefined): Buffer | undefined {
  if (packed === undefined) return undefined;
  const out = new ByteWriter();
  out.encoded(packed, 'latin1');
  return out.written();
}

/** Lets one node load a cache's key for all. Each key falls to one online node, which lends it to the first that asks. */
export class SharedLoads {
  readonly #engine: Engine;
  readonly #leases = new Map<string, Lease>();
  #lastId = 0;

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.channels.handle(
      CLAIM,
      (claim: Claim, { from }) => new Promise<Verdict>((answer) => this.#claimed({ from, claim, answer })),
    );
    engine.channels.handle(RELEASE, (release: Release, { from }) => this.#released(release, from));
  }

  for(cache: string, staleMs: number): ShareLoad {
    const { channels, replica, replicator } = this.#engine;
    return async (key, load, { peerWaitMs, signal }) => {
      const arbiter = this.#arbiter(JSON.stringify([cache, key]));
      if (arbiter === undefined) return load();
      const name = { cache, key, id: ++this.#lastId };
      const claim: Claim = {
        ...name,
        waitMs: peerWaitMs,
        staleMs,
        since: lastWrite(replica.find('cache', cache), key),
      };
      const verdict = await channels
        .request<Verdict>(arbiter, CLAIM, claim, { timeoutMs: peerWaitMs, signal })
        .catch(() => undefined);
      if (verdict?.load === false) return verdict.value && new ByteReader(Buffer.from(verdict.value)).packed();

      const release: Release = { ...name, loaded: false };
      try {
        signal.throwIfAborted();
        const packed = await load();
        Object.assign(release, { loaded: true, value: toBytes(packed) });
        return packed;
      } finally {
        // The row goes first, so that a claim which comes after the release finds it.
        replicator.broadcast.send();
        channels.request(arbiter, RELEASE, release).catch(() => {}); // the lease then runs out
      }
    };
  }

  /** Passes on the keys that a node was loading. */
  nodeDown(name: string): void {
    for (const [id, lease] of this.#leases) this.#withdraw(id, lease, ({ from }) => from === name);
  }

  close(): void {
    for (const { timer } of this.#leases.values()) clearTimeout(timer);
    this.#leases.clear();
  }

  #arbiter(id: string): string | undefined {
    const { mesh, name, replica } = this.#engine;
    const heard = [...(mesh?.links.values() ?? [])].filter(
      (link) => link.silentMs <= SILENT_BEATS * Math.max(replica.settings.heartbeatMs, link.hello?.heartbeatMs ?? 0),
    );
    return heard.length === 0 ? undefined : rendezvous([name, ...heard.map((link) => link.name)], id);
  }

  #claimed(claimant: Claimant): void {
    const { cache, key, staleMs, since } = claimant.claim;
    const { replica, runtime } = this.#engine;
    const store = replica.find('cache', cache);
    const [row] = store?.entriesOf(key) ?? [];
    if (row?.value !== undefined && row.rankStamp >= since && (row.deadline || Infinity) > runtime.now() + staleMs) {
      claimant.answer({ load: false, value: toBytes(row.value) });
      return;
    }
    const id = JSON.stringify([cache, key]);
    const lease = this.#leases.get(id);
    if (!lease) this.#lend(id, { claimants: [claimant] });
    else if (since > lease.claimants[0].claim.since) this.#lendAnew(id, lease, claimant);
    else lease.claimants.push(claimant);
  }

  /** The load under way began before a write that this claimant has seen. Those who wait for it wait for the new one. */
  #lendAnew(id: string, lease: Lease, claimant: Claimant): void {
    lease.claimants[0] = claimant;
    this.#lend(id, lease);
  }

  #lend(id: string, lease: Lease): void {
    const [holder] = lease.claimants;
    clearTimeout(lease.timer);
    if (!holder) {
      this.#leases.delete(id);
      return;
    }
    this.#leases.set(id, lease);
    lease.timer = setTimeout(
      () => this.#withdraw(id, lease, (claimant) => claimant === holder),
      holder.claim.waitMs,
    ).unref();
    holder.answer({ load: true });
  }

  #withdraw(id: string, lease: Lease, gone: (claimant: Claimant) => boolean): void {
    const passesOn = gone(lease.claimants[0]);
    for (const claimant of lease.claimants.filter(gone)) claimant.answer({ load: true });
    lease.claimants = lease.claimants.filter((claimant) => !gone(claimant));
    if (passesOn) this.#lend(id, lease);
  }

  #released({ cache, key, id: attempt, loaded, value }: Release, sender: string): void {
    const id = JSON.stringify([cache, key]);
    const lease = this.#leases.get(id);
    const isSender = ({ from, claim }: Claimant): boolean => from === sender && claim.id === attempt;
    if (!lease) return;
    if (loaded && isSender(lease.claimants[0])) {
      for (const claimant of lease.claimants.splice(1)) claimant.answer({ load: false, value });
    }
    this.#withdraw(id, lease, isSender);
  }
}
