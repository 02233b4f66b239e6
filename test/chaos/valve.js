import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** A TCP relay to `target` that can hold back the bytes of one direction, as a network does that drops them. */
export async function openValve(target) {
  const sources = { out: new Set(), back: new Set() };
  const stopped = new Set();
  const relay = (way, from, to) => {
    sources[way].add(from.setNoDelay(true));
    from.on('error', () => {});
    from.on('data', (bytes) => to.write(bytes));
    from.on('close', () => {
      sources[way].delete(from);
      to.end(() => to.destroy());
    });
    if (stopped.has(way)) from.pause();
  };
  const server = createServer((incoming) => {
    const outgoing = connect(Number(target.split(':')[1]), '127.0.0.1');
    relay('out', incoming, outgoing);
    relay('back', outgoing, incoming);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return {
    address: `127.0.0.1:${server.address().port}`,
    /** `way` is `'out'`, from whoever dialled, or `'back'`. The result lets the bytes through again. */
    stop(way) {
      stopped.add(way);
      for (const socket of sources[way]) socket.pause();
      return () => {
        stopped.delete(way);
        for (const socket of sources[way]) socket.resume();
      };
    },
    close() {
      for (const socket of [...sources.out, ...sources.back]) socket.destroy();
      server.close();
    },
  };
}
