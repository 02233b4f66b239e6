import { compare } from './harness/comparison.js';
import { findPeer } from './harness/peers.js';
import { commandFor } from './options.js';
import { currentCommit, emptyResults } from './report/results.js';
import { SUITES } from './suites/index.js';

/** The results of one suite. */
export async function runSuite(scope, name, options, progress) {
  const suite = SUITES[name];
  const rows = options.rows ?? suite.rows[options.size];
  const results = emptyResults();
  const source = { command: commandFor(name, options), commit: currentCommit(), date: new Date().toISOString() };

  const peers = [];
  for (const peer of suite.peers.filter((one) => options.peers?.includes(one) ?? true)) {
    const { versions, install } = findPeer(peer);
    Object.assign(results.versions, versions);
    if (install) results.gaps.push({ suite: name, rows, peer, install });
    else peers.push(peer);
  }

  async function compareCase({ at, runs = options.runs, ...plan }, open) {
    const entrants = await compare(
      scope,
      { ...plan, peers, runs, progress: (step) => progress(`${at}: ${step}`) },
      open,
    );
    for (const { peer, failure, rounds } of entrants) {
      const subject = { suite: name, rows, at, peer };
      if (failure) results.gaps.push({ ...subject, failure });
      for (const measure of Object.keys(suite.measures)) {
        const values = rounds.flatMap((figures) => figures[measure] ?? []);
        if (values.length > 0) results.series.push({ ...subject, measure, values, ...source });
      }
    }
  }

  await suite.run({ ...options, rows, compare: compareCase });
  return results;
}
