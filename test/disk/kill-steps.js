const KEYS = 1000;

/** Write number `step` of the one sequence that the writers of kills.js share. With no value it is a delete. */
export function writeAt(step) {
  const key = (step * 7919) % KEYS;
  return [key, step % 7 === 0 ? undefined : { step, padding: 'x'.repeat(step % 600) }];
}

/** `rows` is a table or a Map. */
export function applyStep(rows, step) {
  const [key, value] = writeAt(step);
  if (value) rows.set(key, value);
  else rows.delete(key);
}
