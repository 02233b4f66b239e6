import { codeOf } from '../base/error.js';
import type { Cancel } from '../base/runtime.js';
import { type WaitOptions, wait } from '../base/wait.js';
import type { Key, Packed } from '../codec/entry.js';
import { compareKeys } from '../codec/key.js';
import type { CallName } from '../gateway/protocol.js';
import type { Connection } from './connection.js';
import type { CallTerms, Reply } from './pending.js';

// The calls of a client that are more than one answer.

/** A call with a time and a signal of its own. */
export function callWithin<Result>(
  connection: Connection,
  call: string,
  { timeoutMs = connection.setup.timeoutMs, signal }: WaitOptions,
  ...[name, args, values]: [CallName, readonly unknown[], (readonly Packed[])?]
): Promise<Reply<Result>> {
  const advice = (): string => `${connection.obstacle} It may still do the work.`;
  return wait(
    call,
    { timeoutMs, signal },
    (resolve, reject) => {
      const pending = connection.begin<Result>(name, args, { values, timeoutMs: Infinity });
      pending.reply.then(resolve, reject);
      return () => connection.cancel(pending, new Error('Nobody waits for it.'));
    },
    advice,
  );
}

/** A call that only sends events, on one member after another. Resolves to what ends it, once it has sent `ready`. */
export async function follow(
  connection: Connection,
  call: string,
  [name, args]: [CallName, readonly unknown[]],
  onEvent: NonNullable<CallTerms['onEvent']>,
  ready = 'start',
): Promise<Cancel> {
  let isReady = false;
  let heard = (): void => {};
  const pending = connection.begin(name, args, {
    onEvent(event: [string], values) {
      onEvent(event as never, values);
      isReady ||= event[0] === ready;
      heard();
    },
  });
  const nextEvent = (resolve: () => void, reject: (error: unknown) => void): undefined => {
    heard = resolve;
    pending.reply.catch(reject);
  };
  try {
    // Each event starts the time anew, since a large table takes many.
    while (!isReady)
      await wait<void>(call, { timeoutMs: connection.setup.timeoutMs }, nextEvent, () => connection.obstacle);
  } catch (error) {
    connection.cancel(pending);
    throw error;
  }
  pending.reply.catch(
    (error) => codeOf(error) === 'CLOSED' || connection.setup.log.error('A subscription or a mirror has ended', error),
  );
  return () => connection.cancel(pending);
}

/**
 * Each row once, a page at a time, also if the member changes meanwhile. `order` is 1 or -1 for a scan in key order.
 * Any other remembers its keys for that.
 */
export async function* scan(
  connection: Connection,
  call: string,
  [name, args, values]: [CallName, readonly unknown[], (readonly Packed[])?],
  order = 0,
): AsyncGenerator<[Key, Packed], undefined> {
  const pages: Reply<Key[]>[] = [];
  const given = new Set<Key>();
  let last: Key | undefined;
  let end: { error?: unknown } | undefined;
  let wake = (): void => {};
  const pending = connection.begin<Key[]>(name, args, {
    values,
    onEvent([, result]: [string, Key[]], rows) {
      pages.push({ result, values: rows });
      wake();
    },
  });
  pending.reply
    .then(
      (page) => void pages.push(page),
      (error) => ({ error }),
    )
    .then((failure) => {
      end = failure ?? {};
      wake();
    });
  const arrival = (resolve: () => void): undefined => {
    wake = resolve;
  };
  try {
    for (let page = pages.shift(); page || !end; page = pages.shift()) {
      if (!page) {
        await wait<void>(call, { timeoutMs: connection.setup.timeoutMs }, arrival, () => connection.obstacle);
        continue;
      }
      connection.note(pending, 'more');
      for (const [at, key] of page.result.entries()) {
        if (order === 0 ? given.has(key) : last !== undefined && order * compareKeys(key, last) <= 0) continue;
        if (order === 0) given.add(key);
        last = key;
        yield [key, page.values[at]];
      }
    }
    if (end.error) throw end.error;
  } finally {
    connection.cancel(pending);
  }
}
