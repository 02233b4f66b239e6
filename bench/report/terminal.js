import { PEERS } from '../harness/peers.js';
import { figure, withUnit } from './numbers.js';
import { describeBound, verdictsOf } from './verdicts.js';
import { figuresFor, suitesOf } from './works.js';

export function describeMachine({ machine: { cpu, cores, memoryGiB, system, node }, versions }) {
  const software = Object.entries({ Node: node, ...versions }).map((pair) => pair.join(' '));
  return `${cpu}, ${cores} cores, ${memoryGiB} GiB, ${system}. ${software.join(', ')}.`;
}

export function describeGap({ peer, at, install, failure }) {
  const { label } = PEERS[peer];
  return install ? `${label}: not measured. Install it with \`${install}\`.` : `${label} failed at ${at}: ${failure}`;
}

export const plain = (text) => text.replaceAll('`', '');

function aligned(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell, column) => (column < 2 ? cell.padEnd(widths[column]) : cell.padStart(widths[column]));
  return rows.map((row) => `  ${row.map(pad).join('  ')}`.trimEnd());
}

function workRows(work) {
  const ours = figuresFor(work, 'tablemesh');
  return work.figures.map(({ label, median, min, max, runs }, row) => [
    row === 0 ? plain(`${work.label}, ${work.at}`) : '',
    label,
    withUnit(median, work.unit),
    runs > 1 ? `${figure(min)}–${figure(max)}` : 'one run',
    ours && label !== ours.label && median !== 0 ? `${figure(ours.median / median)}×` : '',
  ]);
}

function verdictLines({ work, ours, must, aim }) {
  return [
    plain(`  ${work.label}, ${work.at}: ${withUnit(ours.median, work.unit)}`),
    ...must.map((bound) => `      must ${describeBound(bound)}`),
    ...aim.map((bound) => `      aim  ${describeBound(bound)}`),
  ];
}

export function terminalReport(results) {
  const suites = suitesOf(results);
  const lines = [describeMachine(results)];
  for (const { name, title, works, gaps } of suites) {
    lines.push('', `${title} (${name})`);
    if (works.length > 0)
      lines.push(...aligned([['', '', 'median', 'spread', 'ours ÷ it'], ...works.flatMap(workRows)]));
    lines.push(...gaps.map((gap) => `  ${describeGap(gap)}`));
  }
  const verdicts = suites.flatMap(verdictsOf);
  if (verdicts.length > 0) {
    const tally = (kind) => {
      const bounds = verdicts.flatMap((verdict) => verdict[kind]);
      return `${bounds.filter(({ outcome }) => outcome === 'met').length} of ${bounds.length}`;
    };
    lines.push(
      '',
      'Targets',
      ...verdicts.flatMap(verdictLines),
      '',
      `Met: ${tally('must')} musts, ${tally('aim')} aims.`,
    );
    if (suites.some(({ series, rows }) => series.some((one) => one.rows < rows.full))) {
      lines.push('The targets are set for the sizes of --full, and some of these are smaller.');
    }
  }
  return lines.join('\n');
}
