import type { Message } from '../codec/messages.js';
import type { RecordSink } from '../codec/records.js';
import { Replica } from '../replica/replica.js';
import { Peer, type PeerLink } from './peer.js';
import { Pull } from './pull.js';
import { Serving, type SyncRequest } from './serving.js';

type Read = (sink: RecordSink) => void;

function holdsNews(replica: Replica, read: Read): boolean {
  const { seen } = replica;
  let news = false;
  const passes = (origin: number, stamp: number): void => {
    news ||= stamp > seen.get(origin);
  };
  read({
    entry: (_, { origin, stamp }) => passes(origin, stamp),
    seen: passes,
    marks: ({ type, name }, { floor }) => {
      news ||= floor > (replica.find(type, name)?.marks.floor ?? 0);
    },
    drop: () => {},
    clock: () => {},
  });
  return news;
}

/**
 * Catches up with what another node stored, as with that node itself, so that neither side's old rows come back. It
 * blocks until it is done.
 */
export function absorb(replica: Replica, read: Read): void {
  if (!holdsNews(replica, read)) return;
  replica.endDueRows();
  const turns: (() => void)[] = [];
  const defer = (run: () => void): void => void turns.push(run);
  const other = new Replica(
    { ...replica.runtime, after: () => () => {}, defer },
    replica.settings,
    replica.types,
    false,
  );
  other.load(read);
  const linkTo = (receive: (message: Message) => void): PeerLink => ({
    origin: other.origin,
    // For a catch-up that has no parts, since no link limits a message here.
    isOld: true,
    roundTripMs: 0,
    waitingMs: 0,
    moved: () => 0,
    isReceiving: () => false,
    send: (_, message) => defer(() => receive(message)),
    backlog: () => 0,
    fail: (error) => {
      throw error;
    },
  });
  const serving = new Serving(
    other,
    linkTo((answer) => {
      if (answer.kind === 'chunk') pull.chunk(answer.records);
      else if (answer.kind === 'end') pull.end(answer.result);
    }),
  );
  const pull: Pull = new Pull(
    replica,
    new Peer(linkTo((request) => serving.answer(request as SyncRequest))),
    false,
    () => {},
    defer,
  );
  pull.start();
  for (let run = turns.shift(); run; run = turns.shift()) run();
  other.close();
}
