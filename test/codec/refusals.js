import { TablemeshError } from 'tablemesh';
import { expect } from 'vitest';

/** The `TablemeshError` that `call` throws. */
export function refusal(call) {
  try {
    call();
  } catch (error) {
    expect(error).toBeInstanceOf(TablemeshError);
    return error;
  }
  throw new Error('The call was not refused.');
}

/** The `TablemeshError` that `promise` rejects with. */
export async function rejection(promise) {
  const error = await promise.then(
    () => new Error('The call was not refused.'),
    (reason) => reason,
  );
  expect(error).toBeInstanceOf(TablemeshError);
  return error;
}

/** Matches an error of that code, whose message holds `words`. */
export function saying(code, words = '') {
  return { code, message: typeof words === 'string' ? expect.stringContaining(words) : expect.stringMatching(words) };
}
