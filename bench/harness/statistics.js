/** By nearest rank. */
export function percentile(values, fraction) {
  return values.toSorted((a, b) => a - b)[Math.ceil(values.length * fraction) - 1];
}

export function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}
