import fc from 'fast-check';
import { expect, test } from 'vitest';
import { keyIn, keyLabel } from '../../src/base/labels.js';

test('a label spells its own key and no other, in characters that all show', () => {
  const unit = fc.constantFrom(...' "\\[],1-.ea\n\u00a0\u200b\u202e\u0301\u00e9\u{e0001}', '\ud800');
  const text = fc.oneof(fc.string({ unit }), fc.string({ unit: 'binary' }), fc.json());
  const part = fc.oneof(
    text,
    fc.double({ noNaN: true, noDefaultInfinity: true }).map((number) => number + 0),
  );
  fc.assert(
    fc.property(fc.oneof(part, fc.array(part, { minLength: 1 })), (key) => {
      const label = keyLabel(key);
      expect(keyIn(label)).toEqual(key);
      expect(label).not.toMatch(/^$|^ | $|[^\S ]|\p{Other}/u);
      expect(label.normalize()).toBe(label);
    }),
    { numRuns: 2000 },
  );
});
