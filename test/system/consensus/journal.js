import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { scratchFolder } from '../../support/nodes.js';
import { PATIENCE_MS } from './hosts.js';

/** The least that is left of a lease: the default `downAfterMs`, less a heartbeat each for its renewal and the leader's. */
const LEASE_MS = 3000;
const now = () => Number(process.hrtime.bigint()) / 1e6;

/** What all the runs of app.js in one test have counted, locked and run. */
export class Journal {
  file = join(scratchFolder(), 'journal');
  #outages = [];

  constructor() {
    writeFileSync(this.file, '');
    onTestFinished(({ task }) => {
      if (task.result.state !== 'fail') return;
      const lines = [...this.read('log'), ...this.read('failure')].sort((one, other) => one.at - other.at).slice(-100);
      console.log(
        lines
          .map(({ at, by, message, fields }) => `${Math.round(at)} ${by} ${message} ${JSON.stringify(fields)}`)
          .join('\n'),
      );
    });
  }

  read(kind, since = 0) {
    const lines = readFileSync(this.file, 'utf8').split('\n').slice(0, -1);
    return lines.map((line) => JSON.parse(line)).filter((line) => line.kind === kind && line.at > since);
  }

  /** Waits until `count` runs, none of them among `old`, each count and lock, and the singleton runs. Gives those runs. */
  served(count, old = []) {
    const since = now();
    const fresh = (kind) => this.read(kind, since).filter(({ run }) => !old.includes(run));
    const runsOf = (kind) => [...new Set(fresh(kind).map(({ run }) => run))];
    const check = () => {
      const healths = new Map(fresh('health').map((line) => [line.run, line]));
      const seen = [runsOf('count').length, runsOf('lock').length, this.read('billing', since).length > 0];
      expect(seen, JSON.stringify([...healths.values()])).toEqual([count, count, true]);
      return runsOf('count');
    };
    return vi.waitFor(check, { timeout: PATIENCE_MS, interval: 100 });
  }

  /** `restart` takes the majority away and brings it back. If that outlasts a lease, calls are rightly refused. */
  async outage(restart) {
    const from = now() + LEASE_MS;
    await restart();
    this.#outages.push({ from, to: now() });
  }

  /** No call failed, and tokens only rose, so no two runs held the lock or ran the singleton by turns. */
  expectExclusive() {
    const isDue = ({ code, at }) => code === 'NO_QUORUM' && this.#outages.some(({ from, to }) => at > from && at < to);
    expect(
      this.read('failure')
        .filter((failure) => !isDue(failure))
        .map(({ by, code, message }) => `${by} ${code} ${message}`)
        .slice(0, 3)
        .join('\n'),
    ).toBe('');
    const pairs = (kind) => {
      const lines = this.read(kind).sort((one, other) => one.at - other.at);
      return lines.slice(1).map((line, at) => [lines[at], line]);
    };
    expect(pairs('lock').filter(([before, line]) => !(line.token > before.token))).toEqual([]);
    const follows = ([before, line]) =>
      line.run === before.run ? line.token >= before.token : line.token > before.token;
    expect(pairs('billing').filter((pair) => !follows(pair))).toEqual([]);
  }

  /** Also, no total was given twice or out of order. Only the last call of a run may have counted with no answer. */
  expectExact() {
    this.expectExclusive();
    const counts = this.read('count').sort((one, other) => one.total - other.total);
    const isWrong = (line, at) => at > 0 && (line.total === counts[at - 1].total || line.at < counts[at - 1].from);
    expect(counts.filter(isWrong).slice(0, 5)).toEqual([]);
    expect(counts.at(-1).total - counts.length).toBeLessThanOrEqual(new Set(counts.map(({ run }) => run)).size);
  }
}
