import { afterAwake } from '../base/awake-clock.js';
import { malformed, TablemeshError } from '../base/error.js';
import { realRuntime } from '../base/real-runtime.js';
import { DEFAULT_SETTINGS } from '../base/settings.js';
import { agree, type Hello } from '../cluster/hello.js';
import { Link } from '../cluster/link.js';
import type { Endpoint } from '../cluster/transport.js';
import { type Message, PROTOCOL } from '../codec/messages.js';

/** A member bears two of these of silence. Reading one large row may hold this process up for a while. */
const HEARTBEAT_MS = 2500;
const HELLO_MS = 3000;

export interface LinkListener {
  results(link: Link, message: Message<'results'>): void;
  /** Of a link that was up. */
  closed(link: Link): void;
}

/** A link that is up, and the number by which its member knows it. */
export interface MemberLink {
  readonly link: Link;
  readonly number: number;
}

export function dialMember(
  endpoint: Endpoint,
  address: string,
  { name, cluster }: Pick<Hello, 'name' | 'cluster'>,
  listener: LinkListener,
): Promise<MemberLink> {
  const own: Hello = {
    kind: 'hello',
    ...{ lowest: PROTOCOL.highest, highest: PROTOCOL.highest, name, cluster, origin: realRuntime.randomId() },
    ...{ address: '', established: false, startedAt: 0, heartbeatMs: HEARTBEAT_MS, client: true },
  };
  return new Promise((resolve, reject) => {
    const receive = (link: Link, message: Message): void => {
      if (message.kind === 'results' && link.up) {
        listener.results(link, message);
      } else if (message.kind === 'ping') {
        if (message.answer) link.send('control', { kind: 'pong' });
      } else if (message.kind === 'pong') {
        link.heartbeat.answered();
      } else if (message.kind === 'hello' && !link.hello) {
        link.version = agree(own, message, address);
        link.hello = message;
        if (own.origin > message.origin) link.send('control', { kind: 'accept' });
      } else if (message.kind === 'accept' && link.hello && !link.up) {
        if (own.origin < link.origin) link.send('control', { kind: 'accept' });
        link.up = true;
        resolve({ link, number: own.origin });
      } else if (message.kind === 'goodbye' || message.kind === 'refuse') {
        link.close();
      } else {
        throw malformed('a message is out of place');
      }
    };
    endpoint.dial(
      address,
      (socket) => {
        const link = new Link(socket, address, realRuntime, DEFAULT_SETTINGS.windowBytes, {
          message: receive,
          drained: () => {},
          ping: (answer) => ({ kind: 'ping', now: Date.now(), answer }),
          closed: () =>
            link.up ? listener.closed(link) : reject(link.error ?? new Error('It closed the connection.')),
        });
        afterAwake(
          realRuntime,
          HELLO_MS,
          () => link.up || link.fail(new TablemeshError('TIMEOUT', `It did not answer within ${HELLO_MS} ms.`)),
        );
        link.send('control', own);
        return link;
      },
      reject,
    );
  });
}
