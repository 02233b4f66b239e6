import { PEERS } from '../harness/peers.js';
import { figure, withUnit } from './numbers.js';
import { figuresFor } from './works.js';

/**
 * A target is `{ measure, must, aim }`, for tablemesh unless it names a `peer`, in every case unless it names one `at`.
 * `must` and `aim` list bounds: `{ limit }` in the measure's unit, or `{ times, of }` the best of some peers' medians,
 * in the same case and measure unless the bound names an `at` or a `measure`.
 * Gives a verdict for each target and case that has a figure.
 */
export function verdictsOf({ targets, works }) {
  return targets.flatMap(({ measure, peer = 'tablemesh', at, must, aim = [] }) => {
    const cases = works.filter((work) => work.measure === measure);
    return cases
      .filter((work) => (at ?? work.at) === work.at && figuresFor(work, peer))
      .map((work) => {
        const ours = figuresFor(work, peer);
        const judged = (bounds) => bounds.map((bound) => judge(bound, ours.median, work, works));
        return { work, ours, must: judged(must), aim: judged(aim) };
      });
  });
}

function judge({ limit, times, of, at, measure }, value, work, works) {
  const sign = work.higher ? '≥' : '≤';
  const within = (bound) => (work.higher ? value >= bound : value <= bound);
  if (!of) return { text: `${sign} ${withUnit(limit, work.unit)}`, outcome: within(limit) ? 'met' : 'missed' };

  const labels = of.map((peer) => PEERS[peer].label).join(', ');
  const whose = at ?? (of.length > 1 ? `the best of ${labels}` : labels);
  const text = `${sign} ${times}× ${whose}${measure ? `'s ${measure}` : ''}`;
  const against = works.find((one) => one.measure === (measure ?? work.measure) && one.at === (at ?? work.at));
  const theirs = of.flatMap((peer) => figuresFor(against, peer)?.median ?? []);
  if (theirs.length === 0) return { text, outcome: 'not measured' };
  const best = work.higher ? Math.max(...theirs) : Math.min(...theirs);
  // Beating some of the peers says nothing of the rest.
  const outcome = !within(times * best) ? 'missed' : theirs.length === of.length ? 'met' : 'not all measured';
  return { text, ratio: value / best, outcome };
}

export function describeBound({ text, ratio, outcome }) {
  return `${text}: ${outcome}${ratio === undefined ? '' : ` (${figure(ratio)}×)`}`;
}
