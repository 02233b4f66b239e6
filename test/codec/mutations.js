import fc from 'fast-check';

/** Lengths of 2^31 - 1 and past it, a run of nested arrays, NaN, and zeros. */
const SPLICES = ['ffffffff07', 'ffffffffff', '0f01'.repeat(120), '000000000000f87f', '00'.repeat(16)];

const edit = fc.record({
  kind: fc.constantFrom('flip', 'set', 'tag', 'cut', 'remove', 'repeat', 'splice', 'stamp'),
  at: fc.noBias(fc.nat()),
  amount: fc.noBias(fc.nat(255)),
});

function apply(bytes, { kind, at: anywhere, amount }) {
  if (bytes.length === 0) return bytes;
  const at = anywhere % bytes.length;
  const replace = (count, middle) =>
    Buffer.concat([bytes.subarray(0, at), Buffer.from(middle), bytes.subarray(at + count)]);
  const splice = Buffer.from(SPLICES[amount % SPLICES.length], 'hex');
  if (kind === 'flip') return replace(1, [bytes[at] ^ (1 << (amount % 8))]);
  if (kind === 'set') return replace(1, [amount]);
  if (kind === 'tag') return replace(1, [amount % 20]);
  if (kind === 'cut') return bytes.subarray(0, at);
  if (kind === 'remove') return replace(1 + (amount % 8), []);
  if (kind === 'repeat') return replace(0, bytes.subarray(at, at + amount));
  return replace(kind === 'stamp' ? splice.length : 0, splice);
}

/** Functions that each give a changed copy of some bytes. */
export const mutations = fc
  .array(edit, { minLength: 1, maxLength: 3 })
  .map((edits) =>
    Object.assign((bytes) => edits.reduce(apply, bytes), { [fc.toStringMethod]: () => fc.stringify(edits) }),
  );

/** Runs `work`, and returns the size of the largest Buffer that it asked for. */
export async function largestAllocation(work) {
  const originals = ['alloc', 'allocUnsafe', 'allocUnsafeSlow'].map((name) => [name, Buffer[name]]);
  let largest = 0;
  for (const [name, original] of originals) {
    Buffer[name] = (size, ...rest) => {
      largest = Math.max(largest, size);
      return original(size, ...rest);
    };
  }
  try {
    await work();
  } finally {
    Object.assign(Buffer, Object.fromEntries(originals));
  }
  return largest;
}
