import { MessageCodec, type MessageOf, type ValueOf } from './layout.js';

// What the nodes of a consensus group send and store. `docs/how-it-works/formats.md` says what each field means.

const WHOLES = ['list', 'whole'] as const;
const GROUP = { id: 'whole', generation: 'whole', roots: WHOLES } as const;
const RUN = { run: 'whole', name: 'text', process: 'text', socket: 'text' } as const;
const PROFILE = {
  id: 'whole',
  ...RUN,
  hasFolder: 'flag',
  isKeeper: 'flag',
  isCoordinated: 'flag',
  leaseMs: 'whole',
  expectedNodes: 'whole',
} as const;
const MEMBER = { ...PROFILE, isVoter: 'flag', since: 'whole' } as const;
const CONFIGURATION = { roots: WHOLES, members: ['list', MEMBER] } as const;
const ENTRY = { term: 'whole', stamp: 'stamp', configuration: ['optional', CONFIGURATION], effects: 'bytes' } as const;
const SNAPSHOT = { index: 'whole', term: 'whole', stamp: 'stamp', configuration: CONFIGURATION } as const;
const BALLOT = { group: GROUP, configuration: CONFIGURATION } as const;
const SURVIVOR = {
  configurations: ['list', CONFIGURATION],
  lastTerm: 'whole',
  lastIndex: 'whole',
  holdsSnapshot: 'flag',
  isInSync: 'flag',
  isNewcomer: 'flag',
  isSettled: 'flag',
  returns: 'flag',
  promises: ['list', BALLOT],
  retired: WHOLES,
  ended: WHOLES,
  absent: ['list', { ...RUN, isOld: 'flag' }],
} as const;
const STATUS = {
  self: PROFILE,
  isReady: 'flag',
  mayPromise: 'flag',
  wants: 'flag',
  isLeaving: 'flag',
  group: ['optional', GROUP],
  leader: 'whole',
  reachesLeader: 'flag',
  standsAside: 'flag',
  ballot: 'whole',
  withdrawn: WHOLES,
  snapshot: ['optional', SNAPSHOT],
  survivor: ['optional', SURVIVOR],
} as const;
const POSITION = { index: 'whole', term: 'whole' } as const;

const RAFT_MESSAGES = {
  requestVote: [1, { term: 'whole', isPreVote: 'flag', isTransfer: 'flag', lastIndex: 'whole', lastTerm: 'whole' }],
  vote: [2, { term: 'whole', isPreVote: 'flag', isGranted: 'flag' }],
  append: [
    3,
    { term: 'whole', prevIndex: 'whole', prevTerm: 'whole', commit: 'whole', round: 'whole', entries: ['list', ENTRY] },
  ],
  appended: [4, { term: 'whole', isRejected: 'flag', index: 'whole', stored: 'whole', round: 'whole' }],
  installSnapshot: [5, { term: 'whole', snapshot: SNAPSHOT }],
  timeoutNow: [6, { term: 'whole' }],
  committed: [7, POSITION],
} as const;

const MESSAGES = {
  ...RAFT_MESSAGES,
  renew: [
    16,
    {
      self: PROFILE,
      sentAt: 'number',
      isReady: 'flag',
      isLeaving: 'flag',
      mayVote: 'flag',
      isFit: 'flag',
      syncedSince: 'whole',
      roots: WHOLES,
    },
  ],
  lease: [
    17,
    { term: 'whole', sentAt: 'number', ageMs: 'number', isCaughtUp: 'flag', syncedSince: 'whole', mayHold: 'flag' },
  ],
  request: [18, { id: 'whole', term: 'whole', isCoordinated: 'flag', body: 'bytes' }],
  reply: [19, { id: 'whole', ...POSITION, stamp: 'stamp', origin: 'whole', written: 'stamp', body: 'bytes' }],
  refusal: [20, { id: 'whole', reason: 'text' }],
  flush: [21, { id: 'whole', origin: 'whole', stamp: 'stamp', ...POSITION }],
  flushed: [22, { id: 'whole' }],

  status: [32, STATUS],
  propose: [33, { ballot: BALLOT }],
  promise: [34, { ballot: 'whole', isGranted: 'flag', status: STATUS, entries: ['list', ENTRY] }],
} as const;

const TAIL = { term: 'whole', vote: 'whole', commit: 'whole', from: 'whole', entries: ['list', ENTRY] } as const;

/** The blocks of a folder's Raft log: the first is `whole`, and each later one a `tail`. */
const BLOCKS = {
  whole: [
    1,
    {
      id: 'whole',
      promises: ['list', BALLOT],
      retired: WHOLES,
      group: ['optional', GROUP],
      snapshot: ['optional', SNAPSHOT],
      ...TAIL,
    },
  ],
  tail: [2, TAIL],
} as const;

export const GROUP_MESSAGES = new MessageCodec(MESSAGES);
export const GROUP_BLOCKS = new MessageCodec(BLOCKS);

export type GroupMessage<Kind extends keyof typeof MESSAGES = keyof typeof MESSAGES> = MessageOf<typeof MESSAGES, Kind>;
export type RaftMessage = MessageOf<typeof RAFT_MESSAGES>;
/** All that a folder keeps of its group. */
export type StoredGroup = MessageOf<typeof BLOCKS, 'whole'>;

/** `id` is the origin of its writes. A recovery makes a later generation, and keeps the ids of the first as `roots`. */
export type GroupId = ValueOf<typeof GROUP>;
/** One run of a node, with what may prove that it has ended. */
export type Run = ValueOf<typeof RUN>;
/** What a node says of itself. `id` is its name in Raft, which its folder keeps from run to run. */
export type Profile = ValueOf<typeof PROFILE>;
/** `since` is the index of the entry that recorded its run. */
export type Member = ValueOf<typeof MEMBER>;
export type Configuration = ValueOf<typeof CONFIGURATION>;
/** `stamp` is that of its last effect, or else that of the entry before. */
export type LogEntry = ValueOf<typeof ENTRY>;
/** Stands for the log up to `index`. Its data is the tables, once their `seen` covers `stamp`. */
export type Snapshot = ValueOf<typeof SNAPSHOT>;
/** A group that is proposed, and its first members. */
export type Ballot = ValueOf<typeof BALLOT>;
/** What a node with no leader knows. */
export type Survivor = ValueOf<typeof SURVIVOR>;
export type Status = ValueOf<typeof STATUS>;

export function isRaftMessage(message: GroupMessage): message is RaftMessage {
  return message.kind in RAFT_MESSAGES;
}
