import { median } from '../../dist/cli/bench/measure.js';
import { PEERS } from '../harness/peers.js';
import { SUITES } from '../suites/index.js';

/** The results by suite, each with its works: one measure in one case, with a figure for each peer that has one. */
export function suitesOf(results) {
  return Object.entries(SUITES).flatMap(([name, suite]) => {
    const series = results.series.filter((one) => one.suite === name);
    const gaps = results.gaps.filter((gap) => gap.suite === name);
    const works = Object.entries(suite.measures).flatMap(([measure, about]) => {
      const measured = series.filter((one) => one.measure === measure);
      return [...new Set(measured.map(({ at }) => at))].map((at) => ({
        ...about,
        measure,
        at,
        figures: suite.peers.flatMap((peer) =>
          measured.filter((one) => one.at === at && one.peer === peer).map(figuresOf),
        ),
      }));
    });
    return works.length + gaps.length > 0 ? [{ ...suite, name, series, works, gaps }] : [];
  });
}

function figuresOf({ peer, values }) {
  const { label } = PEERS[peer];
  return {
    peer,
    label,
    median: median(values),
    min: Math.min(...values),
    max: Math.max(...values),
    runs: values.length,
  };
}

export function figuresFor(work, peer) {
  return work?.figures.find((one) => one.peer === peer);
}
