import { type Condition, Conditions } from '../base/conditions.js';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import type { Log } from '../base/log.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import { Channels } from '../cluster/channels.js';
import { Introductions } from '../cluster/introductions.js';
import type { SearchFault } from '../cluster/joining.js';
import type { Link } from '../cluster/link.js';
import { Mesh, type MeshEvents } from '../cluster/mesh.js';
import type { Member } from '../cluster/roster.js';
import { ClusterTime } from '../cluster/time.js';
import type { Location } from '../cluster/time-vote.js';
import type { Endpoint } from '../cluster/transport.js';
import { STAMPS_PER_MS } from '../codec/records.js';
import { ValueEncoder } from '../codec/value-encoder.js';
import { Group } from '../consensus/group.js';
import type { GroupHost } from '../consensus/host.js';
import { groupFolders, readLogFile, removeLogFile } from '../consensus/log-file.js';
import { DataDir } from '../disk/data-dir.js';
import { DataFiles } from '../disk/data-files.js';
import { type FileSystem, fileError } from '../disk/file-system.js';
import type { ClaimedFolder } from '../disk/folder-claim.js';
import { Replica } from '../replica/replica.js';
import { absorb } from '../sync/absorb.js';
import { Ephemerals } from '../sync/ephemerals.js';
import { ProbedHorizon } from '../sync/horizon.js';
import type { Peer } from '../sync/peer.js';
import { Replicator } from '../sync/replicator.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import type { TableHost } from '../tables/host.js';
import { Notifier } from '../tables/notifier.js';
import { ConfigEraser, holdsConfig } from '../tables/table/config-eraser.js';
import { Currency } from './currency.js';
import { MemberKeeping } from './member-keeping.js';
import { socketOf, surroundingsOf } from './surroundings.js';

const SILENT_BEATS = 2;
/** Of the writes that an exit hands to a peer which has fallen behind. */
const MAX_EXIT_BYTES = 200 * MIB;

/** Everything outside the process's memory, so that the simulator can stand in for it. */
export interface World {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly log: Log;
  readonly files: FileSystem;
  /** Absent for a local store. */
  readonly endpoint: Endpoint | undefined;
  readonly location: () => Location;
  readonly process: GroupHost['process'] & {
    /** Names the network that it binds its addresses in, if that is known. */
    network(): string;
    atExit(hook: () => void): Cancel;
  };
  /** Makes the folder and takes it, or a part of it, for this node. */
  claim(dataDir: string): ClaimedFolder;
}

export interface EngineOptions {
  readonly name: string;
  readonly cluster: string;
  readonly peers: readonly string[];
  /** Those of them that are known to name this node. */
  readonly ownPeers: readonly string[];
  readonly advertise: string | undefined;
  readonly dataDir: string | undefined;
  /** Discovery will name other nodes, through {@link Engine.found}. */
  readonly searching: boolean;
  /** A later run will have the same address. */
  readonly returns: boolean;
  /** 0 if the option was not given. */
  readonly expectedNodes: number;
  readonly recoversAlone: boolean;
}

export interface EngineEvents {
  member(member: Member): void;
  /** The port is open. */
  listening(): void;
  /** It is closed, on request or because it could not start. */
  stopped(): void;
  /** Whether discovery names that address now. */
  isDiscovered?(address: string): boolean;
  /** Set while no strategy of discovery works. */
  searchFault?(): SearchFault | undefined;
}

/** Wires replica, cluster and disk into one node. It takes callbacks only: the promises are in the class above it. */
export class Engine implements TableHost {
  readonly name: string;
  readonly cluster: string;
  readonly runtime: Runtime;
  readonly log: Log;
  readonly files: FileSystem;
  readonly replica: Replica;
  readonly replicator: Replicator;
  readonly ephemerals: Ephemerals;
  readonly notifier: Notifier;
  readonly encoder = new ValueEncoder();
  readonly channels: Channels;
  readonly mesh: Mesh | undefined;
  readonly group: Group;
  /** Absent for a local store, whose copy is the only one. */
  readonly currency: Currency | undefined;
  /** Checked whenever something happens that a caller may be waiting for. */
  readonly conditions = new Conditions();
  dataDir: DataDir | undefined;
  /** The bound address. */
  address: string | undefined;
  /** It takes no more calls, and is handing its last writes over or has done so. */
  closing = false;
  stopped = false;
  /** Why it could not start. */
  failure: unknown;
  readonly #options: EngineOptions;
  readonly #settings: Settings;
  readonly #events: EngineEvents;
  readonly #members: MemberKeeping | undefined;
  #claim: ClaimedFolder | undefined;
  #cancelBeat: Cancel | undefined;
  #cancelExit: Cancel | undefined;
  #freed = false;
  #hasCaughtUp = false;
  #wasReady = false;
  #socket = '';
  #gather: (() => void) | undefined;
  /** Discovery names every node that runs, so one that finds nobody is the whole cluster. */
  #knowsAll = false;

  constructor(options: EngineOptions, world: World, events: EngineEvents) {
    const { name, cluster, dataDir } = options;
    this.name = name;
    this.cluster = cluster;
    const time = world.endpoint && new ClusterTime(world.runtime, world.location(), () => this.ready);
    this.runtime = time ? { ...world.runtime, now: () => time.now(), offsetMs: () => time.offsetMs } : world.runtime;
    this.log = world.log;
    this.files = world.files;
    this.#options = options;
    this.#settings = world.settings;
    this.#events = events;
    this.replica = new Replica(this.runtime, world.settings, DESCRIPTORS, !world.endpoint && dataDir === undefined);
    const replicator = new Replicator(
      this.replica,
      (links, stream, message) => this.mesh?.multicast(links as Link[], stream, message),
      () => {
        this.currency?.pulled();
        this.group.changed();
        this.#changed();
      },
    );
    this.replicator = replicator;
    this.ephemerals = new Ephemerals(this.replica, () => this.runtime.defer(() => this.mesh?.refuseOld()));
    this.replica.owners = this.ephemerals;
    this.notifier = new Notifier(world.log, world.runtime);
    // By way of the notifier, since the folder is not there yet while it loads.
    const scrub = (): void =>
      this.notifier.add(() => {
        if (this.stopped) return;
        this.dataDir?.scrubs.erased();
        this.group.erased();
      });
    this.replica.onStore = (store) => holdsConfig(store) && new ConfigEraser(store, this.notifier, scrub);
    this.mesh =
      time &&
      new Mesh(
        { name, cluster, origin: this.replica.origin },
        world.endpoint as Endpoint,
        { ...world, introductions: this.#introductions(time) },
        this.#meshEvents(),
      );
    this.group = new Group(this.#groupHost(world));
    this.channels = new Channels({
      name,
      log: world.log,
      mesh: this.mesh,
      writes: {
        send: () => replicator.broadcast.send(),
        fence: (link) => this.#fence(link),
      },
      checkOpen: () => this.checkNotClosing(),
    });
    if (this.mesh) {
      const { runtime, mesh } = this;
      const { settings, log, files, process } = world;
      this.#members = new MemberKeeping({
        ...{ runtime, settings, log, files },
        clock: this.replica.clock,
        hasEnded: process.hasEnded,
        hasPeers: () => mesh.links.size > 0,
      });
      const { known } = this.#members;
      const { ownPeers } = options;
      const changed = (): void => this.#changed();
      const currency = new Currency({
        runtime,
        settings,
        log,
        mesh,
        replicator,
        known,
        process: process.name(),
        expectedNodes: options.expectedNodes,
        mayBeReady: () => {
          this.#hasCaughtUp = true;
          return this.group.mayBeReady();
        },
        ownPeers,
        searchFault: () => (mesh.problem ? { reason: mesh.problem, isFailing: true } : events.searchFault?.()),
        changed,
      });
      this.currency = currency;
      this.replica.horizon = new ProbedHorizon(this.replica, replicator, () => currency.isInTouch);
    }
    try {
      if (dataDir !== undefined) this.#load(world.claim(dataDir), world);
    } catch (error) {
      // The caller gets to open its tables first, and learns of this from ready().
      this.log.guard('Closing the data folder', () => this.dataDir?.close());
      this.dataDir = undefined;
      this.#members?.stop();
      this.group.stop();
      this.replica.close();
      this.#claim?.release();
      this.#claim = undefined;
      this.failure = fileError(`open ${dataDir}`, error);
      world.runtime.defer(() => this.fail(this.failure));
      return;
    }
    if (!this.replica.solitary) this.#cancelExit = world.process.atExit(() => this.exit());
    if (this.mesh && time) this.#listen(this.mesh, time);
  }

  /** The first join is over. */
  get ready(): boolean {
    return this.currency?.ready ?? !this.failure;
  }

  checkOpen(): void {
    if (this.closing || this.failure) throw this.#closed();
  }

  /** For opening tables and channels. A node that could not load its folder lets the caller get as far as `ready()`. */
  checkNotClosing(): void {
    if (this.closing) throw this.#closed();
  }

  checkJoined(call: string): void {
    if (this.ready) return;
    this.checkOpen();
    throw new TablemeshError(
      'NOT_READY',
      `${call} reads before it writes, and the node is still joining, so it may lack the row. Await node.ready() first.`,
    );
  }

  /** Why this node's copy may lack what the cluster holds, as a sentence. */
  get doubt(): string | undefined {
    return this.currency?.doubt;
  }

  /** For a {@link Condition}: throws if the node never will be. */
  isReady(): boolean {
    if (this.failure) throw this.failure;
    if (this.stopped) throw this.#closed();
    return this.ready;
  }

  /** The names of the peers that have answered one of the last heartbeats. */
  answeringPeers(): string[] {
    const heard = (link: Link): boolean =>
      !link.heartbeat.stalled &&
      link.silentMs <= SILENT_BEATS * Math.max(this.#settings.heartbeatMs, link.hello?.heartbeatMs ?? 0);
    return [...(this.mesh?.links.values() ?? [])].filter(heard).map((link) => link.name);
  }

  watchPeer(name: string, stalled: () => void): Cancel | undefined {
    return this.mesh?.roster.find(name)?.heartbeat.watch(stalled);
  }

  sendWrites(): void {
    this.replicator.broadcast.send();
  }

  keyed(table: string, field: string | number | undefined): void {
    this.mesh?.keyFields.opened(table, field);
  }

  /** Discovery's answer. `complete` says that there is no one else to wait for. */
  found(addresses: readonly string[], complete: boolean): void {
    for (const address of addresses) this.mesh?.dialer.add(address);
    const joining = this.currency?.joining;
    this.#knowsAll = complete;
    if (complete && joining) joining.searching = false;
    this.#changed();
  }

  /** Asks for acknowledgements. The condition gives the number of copies, once `copies` nodes hold the writes so far. */
  flush(copies: number | 'all', disk: boolean): Condition<number> {
    const { dataDir, replica, replicator } = this;
    const stamp = replica.pin(replica.lastStamp);
    const showsAnswers = this.group.flush();
    replicator.broadcast.askForAcksNow();
    replica.journal?.commit();
    if (disk) dataDir?.retry();
    const blocks = disk ? (dataDir?.sync() ?? 0) : 0;
    return () => {
      if (!this.isReady()) return undefined;
      if (disk && dataDir?.failure && !dataDir.recovering) throw dataDir.failure;
      if (disk && dataDir && (dataDir.failure || dataDir.synced < blocks)) return undefined;
      let holders = 1;
      for (const peer of replicator.peers.values())
        if (peer.acked >= stamp() && showsAnswers?.(peer.link as Link) !== false) holders++;
      return holders >= (copies === 'all' ? replicator.peers.size + 1 : copies) ? holders : undefined;
    };
  }

  /** Refuses further calls. The condition holds once the peers have all that this node wrote, sent or holds. */
  handOver(): Condition<true> {
    this.closing = true;
    this.notifier.drain();
    const flushed = this.replica.lastStamp > 0 ? this.flush('all', false) : undefined;
    let hasLeft = false;
    this.group.leave(() => {
      hasLeft = true;
      this.runtime.defer(() => this.conditions.check());
    });
    this.dataDir?.retry();
    return () => {
      if (this.failure) return true;
      if (!hasLeft || (flushed && flushed() === undefined) || this.dataDir?.recovering) return undefined;
      if (this.ready && this.replica.seen.size > 0 && this.replicator.unserved().length > 0) return undefined;
      if (this.dataDir?.scrubBeforeClose()) return undefined;
      const waiting = (link: Link): boolean =>
        (['control', 'events', 'telemetry', 'data'] as const).some((stream) => this.channels.backlog(link, stream) > 0);
      return [...(this.mesh?.links.values() ?? [])].some(waiting) ? undefined : true;
    };
  }

  /** Frees everything. The condition holds once the sockets are closed too, and throws if the disk lost changes. */
  stop(): Condition<true> {
    let diskError: unknown;
    if (!this.stopped) {
      this.closing = true;
      this.#cancelBeat?.();
      this.#cancelExit?.();
      this.#warnOfLoss();
      this.currency?.stop();
      this.#members?.stop();
      this.notifier.close();
      this.group.stop();
      try {
        this.dataDir?.close();
      } catch (error) {
        diskError = error;
      }
      // For a flush that waited for just that sync.
      if (!this.failure) this.conditions.check();
      this.stopped = true;
      this.#claim?.release();
      for (const { link } of [...this.replicator.peers.values()]) this.replicator.unlinked(link);
      this.channels.close(this.#closed());
      this.replica.close();
      this.#freed = !this.mesh;
      this.mesh?.close(this.#options.returns, () => {
        this.#freed = true;
        this.conditions.check();
      });
      this.#events.stopped();
      this.conditions.check();
    }
    return () => {
      if (this.#freed && diskError) throw diskError;
      return this.#freed || undefined;
    };
  }

  /** The process exits. It hands over what it can at once, and leaves the tables readable for later listeners. */
  exit(): void {
    const { log, mesh } = this;
    this.#warnOfLoss();
    this.#members?.stop();
    this.group.stop();
    log.guard('Closing the data folder', () => this.dataDir?.close());
    this.#claim?.release();
    log.guard('Saying goodbye', () => {
      const { broadcast } = this.replicator;
      const { holdsUnsent } = broadcast;
      let isWhole = true;
      const hasArrived = mesh?.exit(this.#options.returns, () => {
        isWhole = broadcast.sendAll(MAX_EXIT_BYTES);
      });
      if (holdsUnsent && !(hasArrived && isWhole) && !this.dataDir)
        log.warn('Writes never left this process: no peer took them during its exit. Await node.close() first');
    });
  }

  /** The node cannot start. */
  fail(error: unknown): void {
    if (this.stopped) return;
    this.failure = error;
    this.log.warn('The node could not start', { code: codeOf(error), reason: messageOf(error) });
    this.stop();
  }

  #fence(link: Link): (() => boolean) | undefined {
    const peer = this.replicator.peers.get(link.origin) as Peer;
    const stamp = this.replicator.broadcast.fence(peer);
    const showsAnswers = this.group.flush();
    const hasAll = (): boolean => peer.acked >= stamp && showsAnswers?.(link) !== false;
    return hasAll() ? undefined : hasAll;
  }

  #closed(): TablemeshError {
    if (!this.failure) return new TablemeshError('CLOSED', 'The node is closed. Create a new one.');
    return new TablemeshError('CLOSED', `The node closed because it could not start: ${messageOf(this.failure)}`, {
      cause: this.failure,
    });
  }

  #warnOfLoss(): void {
    const { peers, searching } = this.#options;
    const mayHavePeers = peers.length > 0 || (searching && !this.#knowsAll);
    if (this.dataDir || !mayHavePeers || !this.replicator.broadcast.holdsUnshared) return;
    this.log.warn('Writes never left this process, and are lost with it: no peer was there, and it has no dataDir');
  }

  #load(claim: ClaimedFolder, { files, runtime, log }: World): void {
    this.#claim = claim;
    const filesIn = (folder: string): DataFiles => new DataFiles(files, folder, this.cluster, runtime);
    // A file of another cluster in a shared folder would keep every later node from starting.
    if (claim.folder !== this.#options.dataDir) filesIn(this.#options.dataDir as string).checkCluster();
    const dataDir = new DataDir(filesIn(claim.folder), this.replica, log, () => this.#changed());
    this.dataDir = dataDir;
    this.replica.awaitsTime = this.mesh !== undefined && this.replica.seen.size > 0;
    this.#members?.open(claim.folder, () => !dataDir.failure);
    const own = filesIn(claim.folder);
    this.group.open({
      files,
      path: claim.folder,
      cluster: this.cluster,
      checkHeld: () => own.checkHeld(),
      syncTables: () => {
        if (!dataDir.syncNow()) throw dataDir.failure;
      },
    });
    this.#gather = () =>
      claim.gather({
        absorb: (folder) => {
          absorb(this.replica, (sink) => filesIn(folder).replay(sink));
          this.#members?.absorb(folder);
        },
        keep: () => dataDir.syncNow() && (this.#members?.save() ?? true),
        retire: (folder) => {
          const stored = readLogFile(files, folder);
          if (stored && !this.group.absorb(stored)) return false;
          if (stored) removeLogFile(files, folder);
          return true;
        },
      });
    this.#gather();
  }

  #groupHost({ process, settings }: World): GroupHost {
    const { name, runtime, log, encoder, replica, replicator, mesh } = this;
    const { expectedNodes, recoversAlone, returns, ownPeers } = this.#options;
    return {
      ...{ name, run: replica.origin, runtime, settings, log, encoder, replica, replicator, mesh },
      ...{ expectedNodes, recoversAlone, returns, process },
      isReady: () => this.ready || this.#hasCaughtUp,
      caughtUp: () => this.#changed(),
      socket: () =>
        (this.#socket ||= socketOf(returns ? this.address : undefined, this.#options.advertise, process.network)),
      awaited: () =>
        this.#members?.known.awaited.map(({ id, name }) => ({ run: id, name, process: '', socket: '' })) ?? [],
      surroundings: () =>
        surroundingsOf(mesh, {
          advertise: this.#options.advertise,
          ownPeers,
          isDiscovered: (address) => this.#events.isDiscovered?.(address) ?? false,
          fault: this.#events.searchFault?.()?.reason,
          isComplete: this.#knowsAll,
        }),
      groupFolders: () => groupFolders(this.files, () => this.#claim?.others() ?? []),
      gather: () => log.guard('Taking in the folders of stopped nodes', () => this.#gather?.()),
      changed: () => this.conditions.check(),
    };
  }

  #introductions(time: ClusterTime): Introductions {
    const { replica, log } = this;
    let rewriting = false;
    const restamp = (): void => {
      const refound = replica.alsoOwn.size > 0 && this.group.restamping();
      if (this.dataDir) this.dataDir.rewrite(() => replica.restamp());
      else replica.restamp();
      rewriting = true;
      if (refound) whenStored(refound);
      log.info('Stamped the writes so far anew, by the time of the cluster');
      this.mesh?.changeOrigin(replica.origin);
      this.currency?.joining?.restart();
    };
    const stored = (): true | undefined => {
      rewriting &&= this.dataDir?.recovering === true;
      return !rewriting || undefined;
    };
    const whenStored = (then: () => void): void => {
      const resume = (): void => this.runtime.defer(() => log.guard('Linking', then));
      if (stored()) then();
      else this.conditions.watch(stored, resume, resume);
    };
    return new Introductions(
      {
        replica,
        log,
        isLooking: () => this.currency?.joining?.looking ?? false,
        isDiscovered: (address) => this.#events.isDiscovered?.(address) ?? false,
        confirmTime: () => this.#believeTime(),
        restamp,
        whenStored,
      },
      time,
    );
  }

  /** A peer has given the time, or the node is ready without one, and its user acts on the rows that it shows. */
  #believeTime(): void {
    this.replica.awaitsTime = false;
    this.dataDir?.settleDueRows();
  }

  #listen(mesh: Mesh, time: ClusterTime): void {
    const { advertise, peers, searching } = this.#options;
    const { replica } = this;
    replica.beginRun();
    const stored = { begunAt: this.dataDir?.begunAt ?? 0, stampedAt: replica.clock.latest / STAMPS_PER_MS };
    time.start(replica.origin, replica.seen.size > 0 ? stored : undefined);
    time.onJump = () =>
      this.runtime.defer(() => {
        if (this.stopped || !time.overruled) return;
        this.log.warn("This node's clock jumped. It keeps the cluster's time", { ownClockAheadMs: time.offsetMs });
        mesh.askTime();
      });
    mesh.listen(advertise, (error, address) => {
      if (this.stopped) return;
      if (error) return this.fail(error);
      this.address = address;
      this.currency?.begin(searching);
      for (const worker of this.#claim?.meet(mesh.address) ?? []) mesh.dialer.add(worker);
      for (const peer of peers) mesh.dialer.add(peer, { seed: true });
      // They may have run on without this node, and would take a while to dial it.
      for (const { address, id } of this.#members?.known.lastOnline.splice(0) ?? [])
        if (address !== mesh.address) mesh.dialer.add(address, { origin: id, once: true });
      this.#beat(mesh);
      this.#events.listening();
      this.#changed();
    });
  }

  #beat(mesh: Mesh): void {
    this.#cancelBeat = this.runtime.after(this.#settings.heartbeatMs, () => {
      this.#beat(mesh);
      mesh.beat();
      this.replicator.beat();
      this.#members?.beat();
      this.#changed();
    });
  }

  #changed(): void {
    try {
      if (!this.stopped) this.currency?.update();
    } catch (error) {
      this.fail(error);
    }
    if (this.ready && !this.#wasReady && this.mesh) this.#believeTime();
    if (this.ready !== this.#wasReady) this.group.changed();
    this.#wasReady = this.ready;
    this.group.advanced();
    this.conditions.check();
  }

  #meshEvents(): MeshEvents {
    const { replicator } = this;
    const announce = (member: Member): void => {
      this.notifier.add(() => this.#events.member(member));
      this.#changed();
    };
    return {
      up: (link, member) => {
        this.group.linked(link);
        this.currency?.linked(link);
        this.ephemerals.linked(link);
        replicator.linked(link);
        announce(member);
      },
      down: (link, member) => {
        this.currency?.unlinked(link);
        replicator.unlinked(link);
        this.ephemerals.unlinked(link);
        this.channels.unlinked(link);
        this.group.unlinked(link);
        announce(member);
      },
      message: (link, message, stream) => {
        if (message.kind === 'publish' || message.kind === 'request' || message.kind === 'reply') {
          this.channels.receive(link, message, stream);
          return;
        }
        if (message.kind === 'group') {
          this.group.receive(link, message);
          this.channels.release(link);
          return;
        }
        if (message.kind === 'status') this.group.changed();
        if (message.kind === 'status' || message.kind === 'absent') this.currency?.receive(link, message);
        else if (message.kind === 'renew') this.ephemerals.renew(message.stamp);
        else replicator.receive(link, message);
        this.channels.release(link);
        this.#changed();
      },
      drained: (link) => {
        replicator.drained(link);
        this.#changed();
      },
      unlinked: (error) => (!this.ready && codeOf(error) === 'NAME_TAKEN' ? this.fail(error) : this.#changed()),
    };
  }
}
