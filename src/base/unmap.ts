import { MessageChannel } from 'node:worker_threads';

/** Frees the memory now, by sending it where nobody listens. An idle process may not collect it for a long time. */
export function unmap({ buffer }: Buffer): void {
  const { port1 } = new MessageChannel();
  port1.close();
  port1.postMessage(undefined, [buffer as ArrayBuffer]);
}
