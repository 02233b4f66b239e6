import { withUnit } from './numbers.js';
import { plain } from './terminal.js';
import { suitesOf } from './works.js';

const COLUMNS = 2;
const PANEL_WIDTH = 460;
const LABEL_WIDTH = 150;
const BAR_WIDTH = 190;
const ROW_HEIGHT = 20;
const HEAD_HEIGHT = 42;
const MARGIN = 20;
const CUT_ABOVE = 8;
const [OURS, THEIRS, INK, FAINT] = ['#0969da', '#afb8c1', '#1f2328', '#59636e'];

function text(x, y, content, attributes = '') {
  const escaped = content.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

/** A bar for each peer's median, on a scale from zero, and a line from its least to its greatest run. */
function panel({ label, at, unit, higher, figures }) {
  // One peer far beyond all others would flatten them, so its bar is cut short, and shows the cut. Never ours.
  const [longest, ...rest] = figures.toSorted((a, b) => b.median - a.median);
  const others = Math.max(...rest.map(({ max }) => max));
  const far = rest.length > 1 && others > 0 && longest.median > CUT_ABOVE * others;
  const cut = far && longest.peer !== 'tablemesh' ? longest : undefined;
  const greatest = cut ? 1.25 * others : Math.max(others, longest.max);
  const share = (value) => (greatest > 0 ? Math.min(1, Math.max(0, value) / greatest) : 0);
  const length = (value) => Math.round(10 * BAR_WIDTH * share(value)) / 10;
  return [
    text(0, 14, plain(label), 'font-size="14" font-weight="bold"'),
    text(0, 31, `${at}; ${higher ? 'longer' : 'shorter'} is better`, `fill="${FAINT}"`),
    ...figures.flatMap(({ peer, label, median, min, max }, row) => {
      const y = HEAD_HEIGHT + row * ROW_HEIGHT;
      const fill = peer.startsWith('tablemesh') ? OURS : THEIRS;
      return [
        text(LABEL_WIDTH - 8, y + 11, label, 'text-anchor="end"'),
        `<rect x="${LABEL_WIDTH}" y="${y}" width="${Math.max(1, length(median))}" height="14" fill="${fill}"/>`,
        peer === cut?.peer
          ? `<path d="M${LABEL_WIDTH + BAR_WIDTH - 22} ${y + 16}l6 -18" stroke="#fff" stroke-width="5"/>`
          : `<path d="M${LABEL_WIDTH + length(min)} ${y + 7}H${LABEL_WIDTH + length(max)}" stroke="${INK}"/>`,
        text(LABEL_WIDTH + length(max) + 6, y + 11, withUnit(median, unit)),
      ];
    }),
  ];
}

/** The works of the main suites in which peers meet. If there are none, it shows whatever was measured. */
export function chartOf(results) {
  const suites = suitesOf(results);
  const contests = suites.flatMap(({ quick, works }) => works.filter(({ figures }) => quick && figures.length > 1));
  const works = contests.length > 0 ? contests : suites.flatMap((suite) => suite.works);
  const parts = [];
  let y = MARGIN;
  for (let first = 0; first < works.length; first += COLUMNS) {
    const row = works.slice(first, first + COLUMNS);
    for (const [column, work] of row.entries()) {
      parts.push(`<g transform="translate(${MARGIN + column * PANEL_WIDTH} ${y})">`, ...panel(work), '</g>');
    }
    y += HEAD_HEIGHT + Math.max(...row.map(({ figures }) => figures.length)) * ROW_HEIGHT + MARGIN;
  }
  const { cpu, cores, node } = results.machine;
  const [width, height] = [2 * MARGIN + COLUMNS * PANEL_WIDTH, y + 10 + MARGIN];
  const caption = `Bars are medians, lines span the runs, and a broken bar is cut short. ${cpu}, ${cores} cores, Node ${node}.`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" font-family="Helvetica, Arial, DejaVu Sans, sans-serif" font-size="12" fill="${INK}">`,
    '<title>tablemesh beside its peers</title>',
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    ...parts,
    text(MARGIN, y + 10, caption, `fill="${FAINT}"`),
    '</svg>\n',
  ].join('\n');
}
