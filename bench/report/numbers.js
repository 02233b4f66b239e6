const THREE_DIGITS = new Intl.NumberFormat('en-US', { maximumSignificantDigits: 3 });

export function figure(value) {
  return THREE_DIGITS.format(value);
}

export function withUnit(value, unit) {
  return `${figure(value)}${unit === '×' || unit === '%' ? '' : ' '}${unit}`;
}

/** Exact, since it names a case: `100k rows`, but `1234 rows`. */
export function counted(count, noun) {
  if (count % 1e6 === 0) return `${count / 1e6}M ${noun}`;
  return count % 1000 === 0 ? `${count / 1000}k ${noun}` : `${count} ${noun}`;
}

export function sized(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(bytes) / 3));
  return `${figure(bytes / 1000 ** power)} ${['B', 'kB', 'MB', 'GB'][power]}`;
}
