import { malformed } from '../base/error.js';
import { KIB, MAX_NAME_LENGTH } from '../base/limits.js';
import type { Log } from '../base/log.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import { Joining, type SearchFault } from '../cluster/joining.js';
import type { KnownMembers } from '../cluster/known-members.js';
import type { Link } from '../cluster/link.js';
import type { Mesh } from '../cluster/mesh.js';
import { REMEMBER_MS } from '../cluster/roster.js';
import type { Message } from '../codec/messages.js';
import type { Replicator } from '../sync/replicator.js';
import { Waking } from '../sync/waking.js';

type Status = Message<'status'>;

/** A sentence names this many members, and counts the rest. */
const MAX_NAMED = 8;
const MAX_NAMES_LENGTH = 4 * KIB;
/** `health()` tells of a stall, or of the catch-up after one, from this length on. */
const NOTABLE_STALL_MS = 3000;

/** Whether the peer has stopped waiting for something, and so may hold more than it did. */
function hasGained({ status: before, isReady }: Link, { ready, stranded, catchingUp, awaits }: Status): boolean {
  if (ready && !isReady) return true;
  return Boolean((before?.stranded && !stranded) || (before?.catchingUp && !catchingUp) || (before?.awaits && !awaits));
}

export interface CurrencyHost {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly log: Log;
  readonly mesh: Mesh;
  readonly replicator: Replicator;
  readonly known: KnownMembers;
  /** Names this process, for nodes on the same host. */
  readonly process: string;
  readonly expectedNodes: number;
  /** Those of the `peers` option that are known to name this node. */
  readonly ownPeers: readonly string[];
  searchFault(): SearchFault | undefined;
  /** Asked once the tables have caught up. */
  mayBeReady(): boolean;
  /** Calls {@link Currency.update}, and has the callers' conditions checked. */
  changed(): void;
}

/**
 * Whether a clustered node's copy is current. It is not while the node joins, if it started without its peers or
 * without a member that outlived its folder, and just after a stall. Each node tells its peers where it stands.
 */
export class Currency {
  /** The join is over. This never goes back. */
  ready = false;
  joining: Joining | undefined;
  readonly #host: CurrencyHost;
  readonly #waking: Waking;
  /** For a peer that has gained rows since it linked, the `pullsDone` from which this node has what it held then. */
  readonly #pullsNeeded = new WeakMap<Link, number>();
  #isVouched = false;
  /** It has caught up with a node that had found its cluster, or as one of its own `peers` with another of them. */
  #hasMet = false;
  /** It started without its cluster, or through a node that had, and has not met it since. */
  #isAlone = false;
  /** It never met a folder, and a node with an old one has given it rows and waits for later ones. */
  #isHeldUp = false;
  #told: Status | undefined;
  #cancelForget: Cancel | undefined;

  constructor(host: CurrencyHost) {
    this.#host = host;
    this.#waking = new Waking({ ...host, isLinking: () => host.mesh.admission.pending.some(({ hello }) => hello) });
  }

  /** Why the copy may lack what the cluster holds, as a sentence. A stall is no such reason: it is soon over. */
  get doubt(): string | undefined {
    if (!this.ready) return ['the node has not yet joined its cluster.', this.joining?.obstacle ?? []].flat().join(' ');
    return this.lack;
  }

  /** The {@link doubt} of a node that is ready. */
  get lack(): string | undefined {
    const missing = this.ready && this.#missing();
    if (missing) return `the node serves without ${missing}, which may hold later writes.`;
    return this.#isAlone
      ? 'the node started alone, or through one that had, and has yet to meet the rest of its peers.'
      : undefined;
  }

  /** Its only doubt is that it started alone. */
  get isAlone(): boolean {
    return this.#isAlone && !this.#missing();
  }

  /** How long the process stood still, while the catch-up after that is worth telling of. */
  get stalledMs(): number | undefined {
    const { wake } = this.#waking;
    return wake && Math.max(wake.stalledMs, wake.awakeMs) >= NOTABLE_STALL_MS ? Math.round(wake.stalledMs) : undefined;
  }

  /** Every member that may hold a write is a peer. */
  get isInTouch(): boolean {
    return this.ready && !this.#isAlone && !this.#host.known.hasAbsent;
  }

  /** Nothing if a call may be answered now. Else a test of whether this one may by then. */
  pending(): (() => boolean) | undefined {
    const { wake } = this.#waking;
    if (this.ready && !this.#isHeldUp && !wake) return undefined;
    return () => this.ready && !this.#isHeldUp && wake?.isOver !== false;
  }

  /** The port is open. */
  begin(searching: boolean): void {
    const currency = this;
    const host = {
      ...this.#host,
      get isVouched() {
        return currency.#isVouched;
      },
      get missing() {
        return currency.#missing();
      },
      hasPulled: (link: Link) => this.#hasPulled(link),
    };
    this.joining = new Joining(host, searching);
  }

  linked(link: Link): void {
    this.#waking.linked();
    if (link.isOld) return;
    this.#told ??= this.#status();
    link.send('control', this.#told);
    this.#host.known.tell(link);
  }

  /** Before the replicator hears of it. */
  unlinked(link: Link): void {
    const { known, mesh } = this.#host;
    const { status } = link;
    const hasPulled = this.#hasPulled(link);
    this.#waking.unlinked(link.origin, link.goodbye !== undefined);
    const heldMore = link.isReady ? !hasPulled : Boolean(status?.awaits) && (status?.epoch ?? 0) >= known.epoch;
    known.lost(link, mesh.links.values(), !this.ready && !this.#isVouched && heldMore);
    if (this.ready && status?.folder && status.ready) known.raiseEpoch(status.epoch + 1);
    this.joining?.interrupted(link, hasPulled);
    this.#review();
  }

  receive(link: Link, message: Message<'status' | 'absent'>): void {
    const { known, mesh, replicator } = this.#host;
    if (message.kind === 'absent') {
      const isNoLater = this.ready ? known.epoch === 0 : !this.#isVouched && (link.status?.epoch ?? 0) >= known.epoch;
      known.heard(message, mesh.origin, isNoLater);
    } else {
      if (message.process.length > MAX_NAME_LENGTH || message.awaits.length > MAX_NAMES_LENGTH)
        throw malformed('a status is too long');
      const peer = replicator.peers.get(link.origin);
      const needsIt = !this.ready || this.#isHeldUp || this.#isAlone || known.awaited.length > 0;
      if (peer && needsIt && hasGained(link, message)) this.#pullsNeeded.set(link, replicator.pulls.request(peer));
      link.status = message;
    }
    this.#review();
  }

  /** A catch-up has ended. */
  pulled(): void {
    this.#review();
  }

  /** Called whenever anything happened. Throws if the peers refused this node. */
  update(): void {
    this.#waking.update();
    if (!this.joining && !this.#isAlone) return;
    if (this.joining?.over() && this.#host.mayBeReady()) this.#join();
    this.#review();
  }

  stop(): void {
    this.joining?.stop();
    this.#waking.stop();
    this.#cancelForget?.();
  }

  #join(): void {
    const { mesh, known, log } = this.#host;
    const links = [...mesh.links.values()];
    this.#review();
    this.joining?.stop();
    this.joining = undefined;
    this.ready = mesh.established = true;
    // A folder that has been in the cluster knows whom it lacks.
    this.#isAlone = !this.#hasMet && known.epoch === 0 && this.#mayLackPeers();
    const members = this.#missing();
    if (members) log.warn('Starting without members that may hold later writes', { members });
    known.raiseEpoch(Math.max(0, ...links.map(({ status }) => status?.epoch ?? 0)));
  }

  #mayLackPeers(): boolean {
    const isUnsure = (link: Link): boolean => Boolean(link.status?.cutOff) || !this.#hasPulled(link);
    return this.#isCutOff() || [...this.#host.mesh.links.values()].some(isUnsure);
  }

  /** Only this passes to peers, or two nodes that started alone would keep each other in doubt. */
  #isCutOff(): boolean {
    const { mesh, ownPeers } = this.#host;
    return (
      mesh.dialer.unreached.some(
        ({ seed, address, failures }) => (seed || (this.#isAlone && failures === 0)) && !ownPeers.includes(address),
      ) || this.#host.searchFault() !== undefined
    );
  }

  /** Whether a peer that this node has caught up with shows that it has found its cluster. */
  #isProof({ origin, isReady, status }: Link): boolean {
    const { mesh, ownPeers } = this.#host;
    const isSeed = (wanted: number): boolean => mesh.dialer.seeds.some((seed) => seed.origin === wanted);
    return (isReady && !status?.stranded) || (isSeed(origin) && (ownPeers.length > 0 || isSeed(mesh.origin)));
  }

  #hasPulled(link: Link): boolean {
    return (this.#host.replicator.peers.get(link.origin)?.pullsDone ?? 0) >= (this.#pullsNeeded.get(link) ?? 1);
  }

  /** Takes in what the peers have shown, and tells them if this node's status has changed. */
  #review(): void {
    const { known, mesh } = this.#host;
    const links = [...mesh.links.values()];
    for (const link of links.filter((one) => this.#hasPulled(one))) {
      known.synced(link);
      this.#hasMet ||= this.#isProof(link);
      if (!link.isReady) continue;
      // A node that joined through this one has its epoch, and no more to give than it had.
      const { epoch = this.ready ? 0 : known.epoch, awaits } = link.status ?? {};
      if (this.ready ? epoch > known.epoch : epoch >= known.epoch) {
        this.#isVouched = true;
        if (!awaits) known.vouched();
      }
      if (this.ready) known.raiseEpoch(epoch);
    }
    this.#isAlone &&= !this.#hasMet && this.#mayLackPeers();
    if (this.ready && !this.#isAlone && known.folder) known.raiseEpoch(1);
    if (this.ready && known.awaited.length > 0)
      this.#cancelForget ??= this.#host.runtime.after(REMEMBER_MS, () => {
        this.#cancelForget = undefined;
        known.vouched();
        this.#review();
      });
    const isOutlived = ({ status }: Link): boolean => Boolean(status?.awaits && !status.ready && status.epoch);
    this.#isHeldUp =
      (known.epoch === 0 && links.some(isOutlived)) || (this.#isHeldUp && links.some((link) => !this.#hasPulled(link)));
    const [told, status] = [this.#told, this.#status()];
    if (!told || (Object.keys(status) as (keyof Status)[]).every((name) => told[name] === status[name])) return;
    this.#told = status;
    mesh.multicast(
      links.filter(({ isOld }) => !isOld),
      'control',
      status,
    );
  }

  #status(): Status {
    const { known, process, expectedNodes } = this.#host;
    const { ready } = this;
    return {
      kind: 'status',
      folder: known.folder,
      process,
      epoch: known.epoch,
      expectedNodes,
      ready,
      stranded: this.joining?.stranded ?? this.#isAlone,
      cutOff: this.joining?.stranded ?? (this.#isAlone && this.#isCutOff()),
      catchingUp: !ready && this.#isCatchingUp(),
      awaits: this.#awaits(),
    };
  }

  /** From a node that is ready, or from one that ran beside its folder and has yet to answer. */
  #isCatchingUp(): boolean {
    const { links, dialer } = this.#host.mesh;
    const isBehind = (link: Link): boolean => link.isReady && !this.#hasPulled(link);
    return [...links.values()].some(isBehind) || dialer.unreached.some(({ once }) => once);
  }

  #awaits(): string {
    const names = [...new Set(this.#host.known.awaited.map(({ name }) => name))];
    const rest = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '';
    return names.slice(0, MAX_NAMED).join(', ') + rest;
  }

  /** Whom this node waits or waited for, or else a peer whose folder is no older. */
  #missing(): string | undefined {
    const { known, mesh } = this.#host;
    const counts = ({ ready, epoch }: Status): boolean =>
      ready || (this.ready ? this.#isHeldUp : !this.#isVouched && epoch >= known.epoch);
    const statuses = Array.from(mesh.links.values(), ({ status }) => status);
    return this.#awaits() || statuses.find((status) => status?.awaits && counts(status))?.awaits;
  }
}
