import fc from 'fast-check';
import { expect, test } from 'vitest';
import { framesOf, MAX_FRAME_BYTES, Streams } from '../../dist/cluster/streams.js';
import { STREAMS } from '../../dist/codec/messages.js';

const WINDOW = 128 * 1024;

const cut = (stream, message) => framesOf(stream, Buffer.concat([Buffer.of(0), message]));

/** Two ends, between which frames move only on `deliver`. */
function pair() {
  const [out, back, arrived] = [[], [], []];
  const sender = new Streams({ write: (frame) => out.push(frame), drained() {} }, WINDOW);
  const message = (bytes, stream) => arrived.push([stream, Buffer.from(bytes)]);
  const receiver = new Streams({ write: (frame) => back.push(frame), message }, WINDOW);
  const deliver = (frames = Infinity) => {
    for (let left = frames; left > 0 && out.length > 0; left--) {
      receiver.receive(out.shift());
      for (const credit of back.splice(0)) sender.receive(credit);
    }
  };
  return { sender, out, arrived, deliver };
}

test('each stream delivers whole messages in order, however sends, shared sends and credits interleave', () => {
  const size = fc.oneof(fc.integer({ min: 1, max: 400_000 }), fc.constantFrom(1, 65_535, 65_536, 65_537, 131_072));
  const step = fc.tuple(fc.constantFrom(...STREAMS), size, fc.boolean(), fc.nat(5));
  const property = fc.property(fc.array(step, { maxLength: 20 }), (steps) => {
    const { sender, out, arrived, deliver } = pair();
    const sent = steps.map(([stream, bytes, shares, frames], index) => {
      const message = Buffer.alloc(bytes, `${index} `);
      if (shares && sender.claim(stream, cut(stream, message))) out.push(...cut(stream, message));
      else sender.send(cut(stream, message));
      deliver(frames);
      return [stream, message];
    });
    deliver();
    const byStream = (list) => list.toSorted(([one], [other]) => one.localeCompare(other));
    const got = byStream(arrived);
    const same = ([stream, bytes], at) => stream === got[at][0] && bytes.equals(got[at][1]);
    return sender.idle && got.length === sent.length && byStream(sent).every(same);
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

test('a peer that does not read is sent one window, and control still leaves at once', () => {
  const { sender, out } = pair();
  sender.send(cut('sync', Buffer.alloc(10 * WINDOW)));
  expect(Buffer.concat(out).length).toBeLessThan(WINDOW + MAX_FRAME_BYTES);
  sender.send(cut('control', Buffer.of(7)));
  expect([...out.at(-1)]).toEqual([0, 7]);
});

test('shared writes stop at eight windows, and control still leaves at once', () => {
  const { sender, out } = pair();
  let claimed = 0;
  while (sender.claim('writes', cut('writes', Buffer.alloc(1023)))) claimed += 1024;
  expect(claimed).toBe(8 * WINDOW);
  sender.send(cut('control', Buffer.of(7)));
  expect(out.length).toBe(1);
});

test('a stream full of bulk does not starve the others', () => {
  const { sender, arrived, deliver } = pair();
  sender.send(cut('data', Buffer.alloc(20 * WINDOW)));
  for (const stream of ['events', 'telemetry', 'writes', 'sync']) sender.send(cut(stream, Buffer.of(1)));
  deliver();
  expect(arrived.findIndex(([stream]) => stream === 'data')).toBe(4);
});
