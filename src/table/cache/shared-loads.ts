import { RESERVED } from '../../base/limits.js';
import { rendezvous } from '../../base/rendezvous.js';
import type { Cancel } from '../../base/runtime.js';
import type { WaitOptions } from '../../base/wait.js';
import type { Entry, Key } from '../../codec/entry.js';
import { RecordWriter, readRecords } from '../../codec/records.js';
import type { CacheStore } from '../../replica/cache-store.js';
import type { Replica } from '../../replica/replica.js';
import type { Loaded, ShareLoad } from './flights.js';
import { type Claim, Leases, type Result, type Verdict } from './leases.js';

const CLAIM = `${RESERVED}cache:claim`;
const RELEASE = `${RESERVED}cache:release`;

export interface LoadsHost {
  readonly name: string;
  readonly replica: Replica;
  readonly closing: boolean;
  readonly channels: {
    handle<Request>(topic: string, handler: (request: Request, sender: { from: string }) => unknown): unknown;
    request<Reply>(node: string, topic: string, request: unknown, options?: WaitOptions): Promise<Reply>;
  };
  /** The peers that may be asked who should load. */
  answeringPeers(): string[];
  /** Calls `stalled` if that peer stops answering, which takes it out of those. */
  watchPeer(name: string, stalled: () => void): Cancel | undefined;
  /** Broadcasts the writes so far, without waiting for the end of the turn. */
  sendWrites(): void;
}

/** Ends a claim. With no result, the load failed or nobody waits for it. */
type Release = Pick<Claim, 'cache' | 'key' | 'id'> & { result?: Result };

function toResult(cache: string, { entry, cached }: Loaded): Result {
  if (!entry) return { cached };
  const out = new RecordWriter();
  out.entry({ name: cache, type: 'cache', max: 0, maxBytes: 0 }, entry);
  return { cached, record: out.take() };
}

/** Throws if it is malformed. */
function fromResult(key: Key, { record, cached }: Result): Loaded {
  let entry: Entry | undefined;
  if (record) readRecords(Buffer.from(record), { entry: (_, read) => (entry = read) });
  return { entry: entry && { ...entry, key }, cached };
}

/** Lets one node load a cache's key for all. Each key falls to one online node, which lends it to the first that asks. */
export class SharedLoads {
  readonly #host: LoadsHost;
  readonly #leases = new Leases();
  #lastId = 0;

  constructor(host: LoadsHost) {
    this.#host = host;
    host.channels.handle(CLAIM, (claim: Claim, { from }) => this.#held(claim) ?? this.#leases.claim(from, claim));
    host.channels.handle(RELEASE, (release: Release, { from }) => this.#leases.release(from, release, release.result));
  }

  for(cache: string, staleMs: number): ShareLoad {
    const { replica } = this.#host;
    const share: ShareLoad = async (key, load, options) => {
      const { peerWaitMs, signal, tags } = options;
      const arbiter = this.#arbiter(cache, key);
      if (arbiter === undefined) return load();
      const name = { cache, key, id: ++this.#lastId };
      const store = replica.find('cache', cache) as CacheStore | undefined;
      const since = store
        ? Math.max(store.marks.floor, store.lastDelete(tags), store.entriesOf(key)[0]?.rankStamp ?? 0)
        : 0;
      const claim: Claim = { ...name, waitMs: peerWaitMs, staleMs, since, forgotten: store?.marks.forgotten ?? 0 };
      const answered = await this.#claim(arbiter, claim, signal);
      if (answered === 'stalled') return share(key, load, options);
      if (answered) return answered;

      // At once, since a loader may ignore its signal and keep the others waiting for a result that is thrown away.
      const giveUp = (): void => this.#release(arbiter, name);
      signal.addEventListener('abort', giveUp);
      try {
        const loaded = await load();
        this.#release(arbiter, { ...name, result: toResult(cache, loaded) });
        return loaded;
      } catch (error) {
        giveUp();
        throw error;
      } finally {
        signal.removeEventListener('abort', giveUp);
      }
    };
    return share;
  }

  /** Passes on the keys that a node was loading. */
  nodeDown(name: string): void {
    this.#leases.withdraw(name);
  }

  close(): void {
    this.#leases.close();
  }

  /** Resolves to another node's result, or to nothing if this one is to load. */
  #claim(arbiter: string, claim: Claim, signal: AbortSignal): Promise<Loaded | 'stalled' | undefined> {
    return new Promise((resolve) => {
      const cancel = this.#host.watchPeer(arbiter, () => {
        // Or it would lend the key to this node when it wakes, and keep the others waiting.
        this.#release(arbiter, { cache: claim.cache, key: claim.key, id: claim.id });
        resolve('stalled');
      });
      this.#host.channels
        .request<Verdict>(arbiter, CLAIM, claim, { timeoutMs: claim.waitMs, signal })
        .then(({ result }) => result && fromResult(claim.key, result))
        .catch(() => undefined) // whatever went wrong, this node can still load
        .then(resolve)
        .finally(cancel);
    });
  }

  #arbiter(cache: string, key: Key): string | undefined {
    const peers = this.#host.answeringPeers();
    return peers.length === 0 ? undefined : rendezvous([this.#host.name, ...peers], JSON.stringify([cache, key]));
  }

  /** This node's row, if it is fresh and the claimant cannot have seen it deleted. */
  #held({ cache, key, staleMs, since, forgotten }: Claim): Verdict | undefined {
    const { replica } = this.#host;
    const [entry] = replica.find('cache', cache)?.entriesOf(key) ?? [];
    if (entry?.value === undefined || entry.rankStamp < Math.max(since, forgotten)) return undefined;
    if ((entry.deadline || Infinity) <= replica.runtime.now() + staleMs) return undefined;
    return { result: toResult(cache, { entry, cached: true }) };
  }

  #release(arbiter: string, release: Release): void {
    const { channels, closing } = this.#host;
    if (closing) return; // the arbiter sees this node go
    // The row goes first, so that a claim which comes after the release finds it.
    this.#host.sendWrites();
    channels.request(arbiter, RELEASE, release).catch(() => {
      // The result may be too large for a message. If this fails too, the lease runs out.
      if (release.result) this.#release(arbiter, { ...release, result: undefined });
    });
  }
}
