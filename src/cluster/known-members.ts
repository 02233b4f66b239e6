import { malformed } from '../base/error.js';
import { MAX_NAME_LENGTH } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { KnownMember, StoredMembers } from '../codec/members.js';
import type { Message } from '../codec/messages.js';
import type { Link } from './link.js';

/** Of those that are not online. Past this the longest gone is forgotten, one that has ended first. */
const MAX_ABSENT = 256;
const MAX_ADDRESS_LENGTH = 300;

export interface KnownMembersHost {
  readonly runtime: Runtime;
  readonly settings: Settings;
  /** Whether that process is known to run no more. */
  hasEnded(process: string): boolean;
  /** What {@link KnownMembers.stored} gives has changed. */
  changed(): void;
}

function isAbsent({ state }: KnownMember): boolean {
  return state === 'away' || state === 'awaited';
}

function idOf({ status, run }: Link): number {
  return status?.folder || run;
}

/** Who else may hold writes that this node lacks. It outlasts a run in the node's folder, and passes to newcomers. */
export class KnownMembers {
  /** The id of this node's folder, or 0. */
  folder = 0;
  /** Whether any member is away or awaited. */
  hasAbsent = false;
  /** Those with no folder that were online when this node's folder was last used. Most will have ended since. */
  readonly lastOnline: KnownMember[] = [];
  readonly #host: KnownMembersHost;
  readonly #members = new Map<number, KnownMember>();
  #epoch = 0;

  constructor(host: KnownMembersHost) {
    this.#host = host;
  }

  /** See {@link StoredMembers.epoch}. It is 0 until this node or a peer has had a folder. */
  get epoch(): number {
    return this.#epoch;
  }

  get awaited(): KnownMember[] {
    return [...this.#members.values()].filter(({ state }) => state === 'awaited');
  }

  get stored(): StoredMembers {
    return { folder: this.folder, epoch: this.#epoch, members: [...this.#members.values()] };
  }

  /** What the last run in this node's folder knew. */
  load(stored: StoredMembers | undefined): void {
    this.folder = stored?.folder ?? this.#host.runtime.randomId();
    if (stored) this.#take(stored);
  }

  /** This node has taken in all of another's folder, so nobody need wait for that. */
  absorb(stored: StoredMembers): void {
    this.#take(stored);
    this.#set({
      id: stored.folder,
      hasFolder: true,
      name: '',
      address: '',
      process: '',
      state: 'ended',
      since: this.#now(),
    });
  }

  raiseEpoch(epoch: number): void {
    if (epoch <= this.#epoch) return;
    this.#epoch = epoch;
    this.#host.changed();
  }

  /** This node holds all that the peer held. A stranger with an absent member's name or address has replaced that. */
  synced(link: Link): void {
    const id = idOf(link);
    if (id === this.folder || this.#members.get(id)?.state === 'online') return;
    for (const member of this.#members.has(id) ? [] : this.#members.values()) {
      if (isAbsent(member) && (member.name === link.name || member.address === link.address))
        this.#mark(member, 'ended');
    }
    this.#set(this.#describe(link, 'online'));
  }

  /** `others` are the links that remain. `isAwaited`: this node is still joining, and needs what that peer has. */
  lost(link: Link, others: Iterable<Link>, isAwaited: boolean): void {
    const member = this.#describe(link, isAwaited ? 'awaited' : 'away');
    const remaining = [...others];
    if (member.id === this.folder || remaining.some((other) => idOf(other) === member.id)) return;
    const known = this.#members.get(member.id);
    if (known?.state === 'awaited') return;
    const hasEnded = link.goodbye !== undefined || link.isReplaced;
    if (isAwaited || member.hasFolder || !hasEnded) this.#set(member);
    else if (known && isAbsent(known)) this.#mark(member, 'ended');
    else this.#members.delete(member.id);
  }

  /** A node that is ready, and no older than this one, has given it all that it held. */
  vouched(): void {
    for (const member of this.awaited) this.#mark(member, 'away');
  }

  tell(link: Link): void {
    for (const { state, ...member } of this.#members.values())
      if (state !== 'online')
        link.send('control', { kind: 'absent', ...member, ended: state === 'ended', awaited: state === 'awaited' });
  }

  /** `sharesWait`: this node has nothing later than the sender, so it lacks whom the sender awaits. */
  heard(message: Message<'absent'>, ownRun: number, sharesWait: boolean): void {
    const { id, hasFolder, name, address, process, ended, awaited, since } = message;
    if (Math.max(name.length, process.length) > MAX_NAME_LENGTH || address.length > MAX_ADDRESS_LENGTH)
      throw malformed('an absent member is described at too great a length');
    const known = this.#members.get(id);
    if (id === this.folder || id === ownRun || known?.state === 'online') return;
    // A run that has ended stays so. A folder may be used again.
    const isNews = !known || ((hasFolder ? since > known.since : ended) && (ended || known.state === 'ended'));
    const state = awaited && sharesWait ? 'awaited' : ended ? 'ended' : 'away';
    if (isNews || (state === 'awaited' && known?.state === 'away' && known.since <= since))
      this.#set({ id, hasFolder, name, address, process, state, since });
  }

  /** Called once each heartbeat. */
  beat(): void {
    const { settings, hasEnded } = this.#host;
    const now = this.#now();
    for (const member of this.#members.values()) {
      if (member.state === 'online' || member.state === 'awaited') continue;
      if (now - member.since >= settings.absenceMs) this.#forget(member);
      else if (member.state === 'away' && !member.hasFolder && hasEnded(member.process)) this.#mark(member, 'ended');
    }
  }

  /** Of two accounts of a member the later holds, and of two folders the later says whom to wait for. */
  #take({ epoch, members }: StoredMembers): void {
    if (epoch > this.#epoch) this.vouched();
    for (const member of members) {
      const known = this.#members.get(member.id);
      if (member.id === this.folder || (known && (known.since >= member.since || known.state === 'ended'))) continue;
      const outlived = member.state === 'online' || member.state === 'awaited';
      if (member.state === 'online' && !member.hasFolder) this.lastOnline.push(member);
      else if (outlived)
        this.#mark(member, member.hasFolder && epoch >= this.#epoch ? 'awaited' : 'away', member.since);
      else this.#set(member);
    }
    this.raiseEpoch(epoch);
  }

  #describe(link: Link, state: KnownMember['state']): KnownMember {
    const { name, address, status } = link;
    const hasFolder = Boolean(status?.folder);
    return { id: idOf(link), hasFolder, name, address, process: status?.process ?? '', state, since: this.#now() };
  }

  #now(): number {
    return Math.max(0, Math.floor(this.#host.runtime.now()));
  }

  #mark(member: KnownMember, state: KnownMember['state'], since = this.#now()): void {
    this.#set({ ...member, state, since });
  }

  #set(member: KnownMember): void {
    this.#members.set(member.id, member);
    const gone = [...this.#members.values()].filter(({ state }) => state === 'ended' || state === 'away');
    if (gone.length > MAX_ABSENT)
      this.#forget(
        gone.sort((one, other) => Number(isAbsent(one)) - Number(isAbsent(other)) || one.since - other.since)[0],
      );
    else this.#changed();
  }

  #forget({ id }: KnownMember): void {
    this.#members.delete(id);
    this.#changed();
  }

  #changed(): void {
    this.hasAbsent = [...this.#members.values()].some(isAbsent);
    this.#host.changed();
  }
}
