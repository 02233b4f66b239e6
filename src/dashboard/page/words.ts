export function number(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}

export function count(value: number, noun: string): string {
  return `${number(value)} ${noun}${value === 1 ? '' : 's'}`;
}

export function bytes(value: number): string {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(value) / 3)));
  return `${Number((value / 1000 ** power).toPrecision(3))} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

const UNITS = [
  [86_400_000, 'd'],
  [3_600_000, 'h'],
  [60_000, 'min'],
  [1000, 's'],
] as const;

/** In its two largest units. */
export function duration(ms: number): string {
  const at = UNITS.findIndex(([size]) => ms >= size);
  if (at < 0) return `${Math.max(0, Math.round(ms))} ms`;
  const [size, unit] = UNITS[at];
  const [smallSize, smallUnit] = UNITS[at + 1] ?? [Infinity];
  const rest = Math.floor((ms % size) / smallSize);
  return `${number(Math.floor(ms / size))} ${unit}${rest > 0 ? ` ${rest} ${smallUnit}` : ''}`;
}

export function lifetime({ leftMs, isEphemeral }: { leftMs?: number; isEphemeral?: boolean }): string {
  if (isEphemeral) return 'with its node';
  return leftMs === undefined ? 'never' : `in ${duration(leftMs)}`;
}

export function hitRate({ hits, misses }: { hits: number; misses: number }): string {
  return hits + misses === 0 ? 'no reads yet' : `${((100 * hits) / (hits + misses)).toFixed(1)}%`;
}

export function sentence(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}
