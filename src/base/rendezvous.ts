import { createHash } from 'node:crypto';

/** The name that `key` falls to. Every node picks the same, and a name that comes or goes moves only its own keys. */
export function rendezvous(names: Iterable<string>, key: string): string | undefined {
  let best: { name: string; score: string } | undefined;
  for (const name of names) {
    const score = createHash('sha256').update(`${name.length} ${name}${key}`).digest('hex');
    if (!best || score > best.score) best = { name, score };
  }
  return best?.name;
}
