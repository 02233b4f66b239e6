import { readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { PEERS } from '../harness/peers.js';
import { SUITES } from '../suites/index.js';
import { chartOf } from './chart.js';
import { figure, withUnit } from './numbers.js';
import { describeGap, describeMachine } from './terminal.js';
import { figuresFor, suitesOf } from './works.js';

function table(head, rows) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

const titleOf = ({ label, at }) => `${label}, ${at}`;
const distinct = (list) => [...new Set(list)];

function summarySection(results, chartPath) {
  const held = suitesOf(results).map(({ name }) => name);
  const absent = Object.keys(SUITES).filter((name) => !held.includes(name));
  return [
    describeMachine(results),
    `![tablemesh beside its peers](${basename(chartPath)})`,
    ...(absent.length > 0 ? [`Suites with no figures on this page: \`${absent.join('`, `')}\`.`] : []),
  ];
}

function lossesSection(results) {
  const rows = suitesOf(results)
    .flatMap(({ works }) => works)
    .flatMap((work) => {
      const ours = figuresFor(work, 'tablemesh')?.median;
      const ahead = work.figures
        .filter(({ peer, median }) => !peer.startsWith('tablemesh') && (work.higher ? median > ours : median < ours))
        .map(({ label, median }) => `${label}, by ${figure(work.higher ? median / ours : ours / median)}×`);
      return ahead.length > 0 ? [[titleOf(work), ahead.join('; ')]] : [];
    });
  return [rows.length > 0 ? table(['Work', 'Ahead of tablemesh'], rows) : 'No peer that was measured is ahead.'];
}

function cell(figures, unit) {
  if (!figures) return '';
  const { median, min, max, runs } = figures;
  return `${withUnit(median, unit)} (${runs > 1 ? `${figure(min)}–${figure(max)}` : 'one run'})`;
}

function figuresSection(results) {
  return suitesOf(results).flatMap(({ title, peers, series, works, gaps }) => {
    const shown = peers.filter((peer) => series.some((one) => one.peer === peer));
    const rows = works.map((work) => [titleOf(work), ...shown.map((peer) => cell(figuresFor(work, peer), work.unit))]);
    const commands = distinct(series.map(({ command }) => `\`${command}\``));
    return [
      `### ${title}`,
      ...(rows.length > 0
        ? [commands.join(', '), table(['Work', ...shown.map((peer) => PEERS[peer].label)], rows)]
        : []),
      ...gaps.map(describeGap),
    ];
  });
}

/** Rewrites what stands between the page's markers, and the chart beside it. */
export function publish(results, pagePath) {
  if (results.series.length === 0) throw new Error('There are no figures to publish.');
  const failed = results.gaps.find(({ failure }) => failure);
  if (failed) throw new Error(`${failed.peer} failed in ${failed.suite}. Run that again, then publish.`);
  const chartPath = `${pagePath.replace(/\.md$/, '')}.svg`;
  const sections = {
    summary: summarySection(results, chartPath),
    losses: lossesSection(results),
    figures: figuresSection(results),
  };
  let page = readFileSync(pagePath, 'utf8');
  for (const [name, blocks] of Object.entries(sections)) {
    const [opening, closing] = [`<!-- bench:${name} -->`, `<!-- /bench:${name} -->`];
    const [from, to] = [page.indexOf(opening), page.indexOf(closing)];
    if (from < 0 || to < from) throw new Error(`${pagePath} needs the markers ${opening} and ${closing}.`);
    page = [page.slice(0, from + opening.length), ...blocks, page.slice(to)].join('\n\n');
  }
  writeFileSync(pagePath, page);
  writeFileSync(chartPath, chartOf(results));
  return chartPath;
}
