import type { ClusterView, MemberView } from '../shapes.js';

export const SPAN_SECONDS = 120;

export type Measure = 'writes' | 'traffic' | 'memory';

/** The cluster's rates over the last minutes, from the running totals of its members. */
export class History {
  samples: ({ seconds: number } & Record<Measure, number | null>)[] = [];
  #last = new Map<string, NonNullable<MemberView['totals']>>();

  add({ members, processes }: ClusterView): void {
    const all = members.flatMap(({ totals }) => totals ?? []);
    const rateOf = (total: 'writes' | 'sentBytes'): number | null => {
      const rates = all.flatMap((now) => {
        const before = this.#last.get(now.run);
        return before && now.atMs > before.atMs ? (1000 * (now[total] - before[total])) / (now.atMs - before.atMs) : [];
      });
      // A total falls when a link ends or a table is dropped, and that moment then has no rate.
      return rates.length > 0 && rates.every((rate) => rate >= 0) ? rates.reduce((sum, rate) => sum + rate) : null;
    };
    const seconds = Date.now() / 1000;
    const memory = processes.reduce((sum, { memoryBytes }) => sum + memoryBytes, 0);
    const kept = this.samples.filter((sample) => sample.seconds > seconds - SPAN_SECONDS && sample.seconds < seconds);
    const wasAway = seconds - (kept.at(-1)?.seconds ?? seconds) > 5;
    const gap = wasAway ? [{ seconds: seconds - 1, writes: null, traffic: null, memory: null }] : [];
    this.samples = [...kept, ...gap, { seconds, writes: rateOf('writes'), traffic: rateOf('sentBytes'), memory }];
    this.#last = new Map(all.map((totals) => [totals.run, totals]));
  }
}
