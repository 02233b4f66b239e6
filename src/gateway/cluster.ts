import { FIELDS, type RequestName } from '../admin/protocol.js';
import { codeOf, TablemeshError } from '../base/error.js';
import { RESERVED_LIVE } from '../base/limits.js';
import { BOOLEAN, DURATION, NAME, rule, TEXT, wholeNumber } from '../base/options.js';
import { DEFAULT_TIMEOUT_MS, type WaitOptions } from '../base/wait.js';
import { REQUEST_RULES, type RequestOptions, SEND_RULES, type SendOptions, TOPIC } from '../cluster/channel-options.js';
import { unseal } from '../cluster/envelope.js';
import type { Packed } from '../codec/entry.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { callerOf } from '../consensus/caller.js';
import { checkBatch, TICKETS } from '../consensus/machine/calls.js';
import type { Ticket } from '../consensus/machine/lock-queues.js';
import { rowsOf } from '../consensus/machine/write-set.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import { type Call, conforming, type Handler } from './call.js';
import type { Copies } from './copies.js';
import type { GatewayHost } from './host.js';
import { makeStore } from './stores.js';

const ANY = rule('any value', () => true);

/** The calls that reach past the member's tables: to its peers, to its group's leader, and to its operator's requests. */
export function clusterHandlers(host: GatewayHost, copies: Copies) {
  const { node, engine, waits, services, answer } = host;
  const { channels, encoder } = engine;
  const decoder = new ValueDecoder();
  const pack = (value: unknown): Packed[] => (value === undefined ? [] : [encoder.encode(value, 'the message')]);
  const messageOf = ({ values: [packed] }: Call): unknown => packed && decoder.mutable(packed);
  /** By the id of its client, the call that hears of its locks. */
  const lockers = new Map<string, Call>();
  let isWatchingTickets = false;

  function watchTickets(): void {
    isWatchingTickets = true;
    const store = makeStore<LastWriteStore>(host, 'table', TICKETS);
    engine.replica.listening.add(store);
    store.observe((_cause, id, previous, next) => {
      const { owner, token } = decoder.mutable((next ?? previous) as Packed) as Ticket;
      const call = lockers.get(owner);
      if (call && (token > 0 || !next)) engine.notifier.add(() => call.emit(['ticket', id, next && token]));
    });
  }

  return {
    leave: { rules: [], isUrgent: true, run: ({ client }) => void client.dismiss() },
    ask: {
      rules: [TEXT, ANY],
      isUrgent: true,
      run({ client }, name: RequestName, request: Record<string, unknown>) {
        if (!Object.hasOwn(FIELDS, name))
          throw new TablemeshError('NO_HANDLER', 'The member does not know that request.');
        return answer(name, request, client.name);
      },
    },
    members: { rules: [], run: () => node.members() },
    flush: { rules: [ANY], run: (_, options: WaitOptions) => waits.flush(options) },
    catchUp: {
      rules: [DURATION, wholeNumber(0)],
      run: (_, patienceMs: number, roundTrips: number) => waits.catchUpBriefly(patienceMs, roundTrips),
    },
    publish: {
      rules: [TOPIC, conforming(SEND_RULES)],
      run: (call, topic: string, options: SendOptions) => channels.publish(topic, messageOf(call), options),
    },
    subscribe: {
      rules: [TOPIC],
      run: (call, topic: string) =>
        call.endless(channels.subscribe(topic, (message, { from }) => call.emit(['message', from], pack(message)))),
    },
    /** With `mayMove`, a node that is not online counts as one with no handler: nothing was sent to it. */
    request: {
      rules: [NAME, TOPIC, conforming(REQUEST_RULES), BOOLEAN],
      async run(call, name: string, topic: string, options: RequestOptions, mayMove: boolean) {
        if (mayMove && name !== engine.name && !engine.mesh?.roster.find(name))
          throw new TablemeshError('NO_HANDLER', `${JSON.stringify(name)} is not online.`);
        call.given = pack(await channels.request(name, topic, messageOf(call), { ...options, signal: call.signal }));
      },
    },
    /** The rows of that name, of the online nodes, in one of the tables that describe them. */
    instances: {
      rules: [NAME, NAME],
      run: (_, table: string, wanted: string) =>
        rowsOf(engine.replica, RESERVED_LIVE + table)
          .map(([, row]) => decoder.mutable(row) as { name: string; nodeId: string })
          .filter(({ name, nodeId }) => name === wanted && node.isOnline(nodeId)),
    },
    /** Gives the answers, or why no leader took the batch, or nothing if one may have. */
    relay: {
      rules: [NAME, DURATION, rule('bytes', Buffer.isBuffer)],
      async run({ signal }, client: string, leaseMs: number, body: Buffer) {
        const batch = checkBatch(decoder.mutable(unseal({ compressed: false, body }) ?? ''));
        const caller = callerOf(services);
        // In time for the client to hear why.
        const timeoutMs = Math.ceil(0.9 * batch.leftMs) || DEFAULT_TIMEOUT_MS;
        if (!engine.group.self.wants) engine.group.want();
        try {
          const answers = await caller.run('call', { timeoutMs, signal }, (operation) =>
            caller.send(['relay', client, leaseMs, batch], operation),
          );
          copies.answered();
          return { answers };
        } catch (error) {
          if (codeOf(error) === 'TIMEOUT') return {};
          if (!(error instanceof TablemeshError) || error.code === 'MALFORMED') throw error;
          return { refusal: error.message };
        }
      },
    },
    grants: {
      rules: [NAME],
      run(call, client: string) {
        if (!isWatchingTickets) watchTickets();
        lockers.set(client, call);
        return call.endless(() => lockers.get(client) === call && lockers.delete(client));
      },
    },
  } satisfies Record<string, Handler>;
}
