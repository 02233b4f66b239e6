import { codeOf } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import { rendezvous } from '../../base/rendezvous.js';
import type { Cancel } from '../../base/runtime.js';
import type { WaitOptions } from '../../base/wait.js';
import type { Entry, Key } from '../../codec/entry.js';
import { headOf } from '../../codec/entry.js';
import { RecordWriter, readRecords } from '../../codec/records.js';
import type { Replica } from '../../replica/replica.js';
import type { Loaded, Loads, ShareOptions } from './flights.js';
import { Leases, type LoadRequest, type Result, serves, type Verdict } from './leases.js';
import type { CacheStore } from './store.js';

const CLAIM = `${RESERVED}cache:claim`;
const RELEASE = `${RESERVED}cache:release`;
const LOADING = `${RESERVED}cache:loading`;
/** The longest that a timer takes. A claim that waits this long is ended by its fetches. */
const ENDLESS_MS = 2 ** 31 - 1;
/** A peer that takes longer to say whether it is loading a key counts as one that is not. */
const LOADING_TIMEOUT_MS = 400;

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
type Release = Pick<LoadRequest, 'cache' | 'key' | 'id'> & { result?: Result };

/** A load of this node, and the nodes that hold a lease for it. */
interface Running {
  readonly claim: LoadRequest;
  readonly owners: Set<string>;
}

function toResult(cache: string, { entry, cached }: Loaded): Result {
  if (!entry) return { cached };
  const out = new RecordWriter();
  out.entry(headOf(cache, 'cache'), entry);
  return { cached, record: out.take() };
}

/** Throws if it is malformed. */
function fromResult(key: Key, { record, cached }: Result): Loaded {
  let entry: Entry | undefined;
  if (record) readRecords(Buffer.from(record), { entry: (_, read) => (entry = read) });
  return { entry: entry && { ...entry, key }, cached };
}

/** Lets one node load a cache's key for all. Each key falls to one online node, which lends it to the first that asks. */
export class SharedLoads implements Loads {
  readonly flights: Loads['flights'] = new WeakMap();
  readonly waits: Loads['waits'];
  readonly #host: LoadsHost;
  readonly #leases = new Leases();
  readonly #running = new Set<Running>();
  #lastId = 0;

  constructor(host: LoadsHost, waits: Loads['waits']) {
    this.waits = waits;
    this.#host = host;
    host.channels.handle(CLAIM, (claim: LoadRequest, { from }) => this.#held(claim) ?? this.#leases.claim(from, claim));
    host.channels.handle(RELEASE, (release: Release, { from }) => this.#leases.release(from, release, release.result));
    host.channels.handle(LOADING, (claim: LoadRequest) => this.#offerLoad(claim));
  }

  async share(cache: string, key: Key, load: () => Promise<Loaded>, options: ShareOptions): Promise<Loaded> {
    const { runtime } = this.#host.replica;
    const { peerWaitMs = ENDLESS_MS, signal } = options;
    const endsAt = runtime.monotonic() + peerWaitMs;
    let owner = this.#owner(cache, key);
    for (;;) {
      const claim = this.#claimOf(cache, key, options);
      const leftMs = (): number => Math.max(1, Math.floor(endsAt - runtime.monotonic()));
      const answer = owner === undefined ? undefined : await this.#claim(owner, claim, leftMs(), signal);
      if (answer === undefined) return this.#run(claim, owner, load, signal);
      if (answer !== 'lost') return answer;
      // Only the owner knew who loads the key, and that node may still be at it.
      owner = (await this.#findLoader(claim, leftMs())) ?? this.#owner(cache, key);
    }
  }

  /** Some keys fall to the new node, which must know of the loads that are under way. */
  nodeUp(): void {
    for (const running of this.#running) this.#announce(running, this.#owner(running.claim.cache, running.claim.key));
  }

  /** Passes on the keys that a node was loading, and those that fell to it. */
  nodeDown(name: string): void {
    this.#leases.withdraw(name);
    for (const { owners } of this.#running) owners.delete(name);
    this.nodeUp();
  }

  close(): void {
    this.#leases.close();
    this.#running.clear();
  }

  #claimOf(cache: string, key: Key, { tags, lifeMs, staleMs }: ShareOptions): LoadRequest {
    const store = this.#host.replica.find('cache', cache) as CacheStore | undefined;
    const since = store
      ? Math.max(store.marks.floor, store.lastDelete(tags), store.entriesOf(key)[0]?.rankStamp ?? 0)
      : 0;
    return { cache, key, id: ++this.#lastId, waitMs: lifeMs, staleMs, since, forgotten: store?.marks.forgotten ?? 0 };
  }

  /** Resolves to another node's result, to nothing if this one is to load, or to `'lost'` if the owner is. */
  #claim(
    owner: string,
    claim: LoadRequest,
    timeoutMs: number,
    signal: AbortSignal,
  ): Promise<Loaded | 'lost' | undefined> {
    return new Promise((resolve) => {
      const cancel = this.#host.watchPeer(owner, () => {
        // Or it would lend the key to this node when it wakes, and keep the others waiting.
        this.#release(owner, { cache: claim.cache, key: claim.key, id: claim.id });
        resolve('lost');
      });
      this.#host.channels
        .request<Verdict>(owner, CLAIM, claim, { timeoutMs, signal })
        .then(({ result }) => result && fromResult(claim.key, result))
        // Whatever else went wrong, this node can still load.
        .catch((error) => (codeOf(error) === 'NODE_DOWN' && !this.#answers(owner) ? ('lost' as const) : undefined))
        .then(resolve)
        .finally(cancel);
    });
  }

  async #run(
    claim: LoadRequest,
    owner: string | undefined,
    load: () => Promise<Loaded>,
    signal: AbortSignal,
  ): Promise<Loaded> {
    const { cache, key, id } = claim;
    const running = { claim, owners: new Set(owner === undefined ? [] : [owner]) };
    const end = (loaded?: Loaded): void => {
      if (!this.#running.delete(running)) return;
      for (const node of running.owners)
        this.#release(node, { cache, key, id, result: loaded && toResult(cache, loaded) });
    };
    // At once, since a loader may ignore its signal and keep the others waiting for a result that is thrown away.
    const giveUp = (): void => end();
    signal.addEventListener('abort', giveUp);
    this.#running.add(running);
    try {
      const loaded = await load();
      end(loaded);
      return loaded;
    } finally {
      giveUp();
      signal.removeEventListener('abort', giveUp);
    }
  }

  /** Has that node make others wait for a load which it did not lend. */
  #announce({ claim, owners }: Running, node: string | undefined): void {
    if (node === undefined || owners.has(node)) return;
    owners.add(node);
    // Without it the key may be loaded twice, and no more.
    this.#host.channels.request(node, CLAIM, claim).catch(() => {});
  }

  /** Whether this node is loading the key. If so, a claim that is sent here waits for that. */
  #offerLoad(claim: LoadRequest): boolean {
    for (const running of this.#running) {
      if (running.claim.key !== claim.key || running.claim.cache !== claim.cache || !serves(running.claim, claim))
        continue;
      this.#announce(running, this.#host.name);
      return true;
    }
    return false;
  }

  async #findLoader(claim: LoadRequest, leftMs: number): Promise<string | undefined> {
    const { channels } = this.#host;
    const peers = this.#host.answeringPeers();
    const options = { timeoutMs: Math.min(leftMs, LOADING_TIMEOUT_MS) };
    const answers = peers.map((peer) => channels.request(peer, LOADING, claim, options).catch(() => false));
    return peers[(await Promise.all(answers)).indexOf(true)];
  }

  #answers(peer: string): boolean {
    return this.#host.answeringPeers().includes(peer);
  }

  #owner(cache: string, key: Key): string | undefined {
    const peers = this.#host.answeringPeers();
    return peers.length === 0 ? undefined : rendezvous([this.#host.name, ...peers], JSON.stringify([cache, key]));
  }

  /** This node's row, if it is fresh and the claimant cannot have seen it deleted. */
  #held({ cache, key, staleMs, since, forgotten }: LoadRequest): Verdict | undefined {
    const { replica } = this.#host;
    const [entry] = replica.find('cache', cache)?.entriesOf(key) ?? [];
    if (entry?.value === undefined || entry.rankStamp < Math.max(since, forgotten)) return undefined;
    if ((entry.deadline || Infinity) <= replica.runtime.now() + staleMs) return undefined;
    return { result: toResult(cache, { entry, cached: true }) };
  }

  #release(owner: string, release: Release): void {
    const { channels, closing } = this.#host;
    if (closing) return; // the owner sees this node go
    // The row goes first, so that a claim which comes after the release finds it.
    this.#host.sendWrites();
    channels.request(owner, RELEASE, release).catch(() => {
      // The result may be too large for a message. If this fails too, the lease runs out.
      if (release.result) this.#release(owner, { ...release, result: undefined });
    });
  }
}
