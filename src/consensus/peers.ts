import type { Link } from '../cluster/link.js';
import { REMEMBER_MS } from '../cluster/roster.js';
import { GROUP_MESSAGES, type GroupMessage, type Run, type Status, type Survivor } from '../codec/group-messages.js';
import type { Message } from '../codec/messages.js';
import { beatOf, type GroupHost } from './host.js';
import type { GroupState } from './state.js';

/** Of the runs that have ended, and of those that have gone without proof of it. */
const MAX_REMEMBERED = 256;

/** The receiver credits these to the peer of the link, so no neighbour may pass them on. */
type Direct = 'status' | 'propose' | 'promise' | 'flush' | 'flushed';

/** When a run was last heard from on its own link, and through which neighbour since. */
interface Route {
  directAt: number;
  via: Link | undefined;
  viaAt: number;
}

function trim(collection: Map<number, unknown> | Set<number>): void {
  for (const key of collection.keys()) {
    if (collection.size <= MAX_REMEMBERED) return;
    collection.delete(key);
  }
}

/** The other nodes, by run: what each last said, the way to it, and whether it is known to have ended. */
export class Peers {
  /** By the links that are up. */
  readonly statuses = new Map<Link, Status>();
  /** What this node has sent to itself. */
  readonly own: GroupMessage[] = [];
  readonly #host: GroupHost;
  readonly #state: GroupState;
  readonly #links = new Map<number, Link>();
  readonly #routes = new Map<number, Route>();
  readonly #ended = new Set<number>();
  readonly #absent = new Map<number, Survivor['absent'][number] & { readonly since: number }>();
  /** Of the runs that had a link. */
  readonly #processes = new Map<number, string>();
  #turn = 0;

  constructor(host: GroupHost, state: GroupState) {
    this.#state = state;
    this.#host = host;
  }

  get links(): Link[] {
    return [...this.#links.values()];
  }

  /** For a {@link Survivor}: what this node knows of ended runs passes to newcomers. */
  get ended(): number[] {
    return [...this.#ended];
  }

  /** Those that went without a goodbye: nodes of 0.2.0 for good, and others for as long as `members()` lists them. */
  get absent(): Survivor['absent'] {
    const now = this.#host.runtime.monotonic();
    const old = this.links.filter(({ isOld }) => isOld).map((link) => this.#describe(link));
    const gone = [...this.#absent.values()].filter(({ isOld, since }) => isOld || now - since < REMEMBER_MS);
    const awaited = this.#host.awaited().map((member) => ({ ...member, isOld: false }));
    return [...old, ...awaited, ...gone.filter((run) => !this.hasEnded(run))];
  }

  linkTo(run: number): Link | undefined {
    const link = this.#links.get(run);
    return link?.open ? link : undefined;
  }

  linked(link: Link): void {
    this.#links.set(link.run, link);
    this.#absent.delete(link.run);
    // A node of 0.2.0 gives no proof of its end but that another run is now at its address.
    for (const [run, { isOld, socket }] of this.#absent) if (isOld && socket === link.address) this.#absent.delete(run);
  }

  unlinked(link: Link): void {
    if (this.#links.get(link.run) === link) this.#links.delete(link.run);
    if (link.goodbye) this.#end(link.run);
    else if (!(link.isOld && link.isReplaced))
      this.#absent.set(link.run, { ...this.#describe(link), since: this.#host.runtime.monotonic() });
    trim(this.#absent);
    trim(this.#processes.set(link.run, link.status?.process ?? ''));
    this.statuses.delete(link);
  }

  heardStatus(link: Link, status: Status): void {
    this.statuses.set(link, status);
    for (const run of status.survivor?.ended ?? []) if (run !== this.#host.run) this.#end(run);
  }

  /** A closed or refused connection is no proof, since proxies and firewalls give the same. */
  hasEnded({ run, process, socket }: Run): boolean {
    const host = this.#host;
    if (this.#ended.has(run)) return true;
    if (run === host.run || this.linkTo(run)) return false;
    const hasEnded = (socket !== '' && socket === host.socket()) || host.process.hasEnded(process);
    if (hasEnded) this.#end(run);
    return hasEnded;
  }

  /** More than {@link hasEnded}: a node that has closed may still be running the function of a lock. */
  isDead(run: number, process = this.#processes.get(run) ?? ''): boolean {
    return !this.#host.mesh || (!this.linkTo(run) && this.#host.process.hasEnded(process));
  }

  isReachable(run: number): boolean {
    return run === this.#host.run || this.#wayTo(run) !== undefined;
  }

  /** Returns whether the message is for this node. One for a peer is passed on to it. */
  receive(link: Link, message: Message<'group'>): boolean {
    const { from, to } = message;
    if (to !== this.#host.run) {
      if (from === link.run) this.linkTo(to)?.send('control', message);
      return false;
    }
    const route = this.#routes.get(from) ?? { directAt: -Infinity, via: undefined, viaAt: -Infinity };
    if (!this.#routes.has(from)) trim(this.#routes.set(from, route));
    if (from === link.run) route.directAt = this.#host.runtime.monotonic();
    else Object.assign(route, { via: link, viaAt: this.#host.runtime.monotonic() });
    return true;
  }

  /** By the way on which that run was last heard. With no way, it is lost. */
  send(to: number, message: Exclude<GroupMessage, GroupMessage<Direct>> | Buffer): void {
    this.sendBy(this.#wayTo(to), to, message);
  }

  /** To the peer of that link, and by no other way. */
  sendOn(link: Link, message: GroupMessage | Buffer): void {
    this.sendBy(link, link.run, message);
  }

  /** Through that link, whose peer passes it on if it is for another run. */
  sendBy(link: Link | undefined, to: number, message: GroupMessage | Buffer): void {
    const { run: from } = this.#host;
    if (to === from) this.own.push(message as GroupMessage);
    if (!link) return;
    const body = Buffer.isBuffer(message) ? message : GROUP_MESSAGES.encode(message);
    link.send('control', { kind: 'group', from, to, group: this.#state.origin, member: this.#state.id, body });
  }

  /** The run that a peer of that group follows, or 0. */
  leaderOf(group: number): number {
    const { run } = this.#host;
    return (
      [...this.statuses.values()].find((one) => one.group?.id === group && one.leader && one.leader !== run)?.leader ??
      0
    );
  }

  /** A peer in that group. Each call gives the next. */
  anyIn(group: number): Link | undefined {
    const links = [...this.statuses].filter(([, status]) => status.group?.id === group);
    return links[this.#turn++ % links.length]?.[0];
  }

  /** A peer that has a link to that leader. Each call gives the next. */
  neighbourOf(leader: number): Link | undefined {
    const links = [...this.statuses]
      .filter(([link, status]) => link.run !== leader && status.leader === leader && status.reachesLeader)
      .map(([link]) => link);
    return links[this.#turn++ % links.length];
  }

  #wayTo(run: number): Link | undefined {
    const direct = this.linkTo(run);
    const route = this.#routes.get(run);
    if (!route?.via?.open) return direct;
    const beatMs = beatOf(this.#host.settings);
    const isInUse = this.#host.runtime.monotonic() - route.viaAt < 3 * beatMs && !this.#ended.has(run);
    return isInUse && (!direct || route.viaAt - route.directAt > beatMs) ? route.via : direct;
  }

  #describe(link: Link): Survivor['absent'][number] {
    const { isOld } = link;
    const socket = isOld ? link.address : (this.statuses.get(link)?.self.socket ?? '');
    return { run: link.run, name: link.name, process: link.status?.process ?? '', socket, isOld };
  }

  #end(run: number): void {
    trim(this.#ended.add(run));
  }
}
