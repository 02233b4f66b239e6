import { PATIENCE_MS } from '../../dist/cli/bench/measure.js';
import { PEERS } from './peers.js';

/** The peers of one round. Every other round goes backwards, so that none is always first, or always after another. */
export function inTurn(peers, round) {
  return round % 2 === 0 ? peers : peers.toReversed();
}

/**
 * Measures one case. `open({ peer, scope, start })` sets a peer up and returns its run: a function of the round that
 * gives `{ measure: value }`. Only one peer's processes are awake at a time. A peer that fails yields no figure.
 */
export async function compare(outer, { peers, runs, warmUp = false, longMs = 0, progress }, open) {
  const entrants = peers.map((peer) => ({ peer, scope: outer.inner(), rounds: [] }));

  async function turn(entrant, step, work) {
    if (entrant.failure) return;
    progress(`${PEERS[entrant.peer].label}, ${step}`);
    let timer;
    const stuck = new Promise((_, reject) => {
      timer = setTimeout(() => reject(new Error('It made no progress.')), 6 * PATIENCE_MS + longMs);
    });
    try {
      entrant.scope.thaw();
      await Promise.race([work(), stuck]);
      if (entrants.length > 1) entrant.scope.freeze();
    } catch (error) {
      await entrant.scope.close();
      // The process that noticed is often not the one that broke.
      const others = (await entrant.scope.crashes()).filter((crash) => !error.message.includes(crash));
      entrant.failure = [error.message, ...others].join('\n');
    } finally {
      clearTimeout(timer);
    }
  }

  for (const entrant of entrants) {
    const { peer, scope } = entrant;
    await turn(entrant, 'setting up', async () => {
      entrant.run = await open({ peer, scope, start: await PEERS[peer].prepare(scope) });
      if (warmUp) await entrant.run(-1);
    });
  }
  for (let round = 0; round < runs; round++) {
    for (const entrant of inTurn(entrants, round)) {
      await turn(entrant, `run ${round + 1} of ${runs}`, async () => {
        const figures = await entrant.run(round);
        for (const [measure, value] of Object.entries(figures)) {
          if (!Number.isFinite(value)) throw new Error(`${measure} came out as ${value}.`);
        }
        entrant.rounds.push(figures);
      });
    }
  }
  await Promise.all(entrants.map(({ scope }) => scope.close()));
  return entrants.map(({ peer, failure, rounds }) => ({ peer, failure, rounds: failure ? [] : rounds }));
}
