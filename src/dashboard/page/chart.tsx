import { useEffect, useRef } from 'preact/hooks';
import Plot from 'uplot';
import { type History, type Measure, SPAN_SECONDS } from './history.js';
import { isOld, useAge } from './live.js';
import { duration } from './words.js';

const HEIGHT = 130;

interface Props {
  title: string;
  unit: string;
  measure: Measure;
  samples: History['samples'];
  format(value: number): string;
}

function optionsFor(element: HTMLElement, { measure, format }: Props): Plot.Options {
  // Read for each drawing, so that the chart follows a change between light and dark.
  const colour =
    (name: string, alpha = '') =>
    () =>
      getComputedStyle(element).getPropertyValue(`--${name}`).trim() + alpha;
  const axis = { stroke: colour('muted'), font: '11px system-ui, sans-serif', ticks: { show: false } };
  const ago = (seconds: number): string => (seconds === 0 ? 'now' : `${-seconds} s ago`);
  return {
    width: element.clientWidth,
    height: HEIGHT,
    padding: [8, 14, 0, 0],
    legend: { show: false },
    cursor: { show: false },
    scales: {
      x: { time: false, range: (_, least) => [-Math.min(SPAN_SECONDS, 30 * Math.ceil(Math.max(1, -least) / 30)), 0] },
      y: { range: (_, __, most) => [0, Math.max(4, most * 1.2)] },
    },
    axes: [
      {
        ...axis,
        size: 24,
        space: 70,
        incrs: [10, 15, 30, 60],
        grid: { show: false },
        values: (_, ticks) => ticks.map(ago),
      },
      {
        ...axis,
        size: 58,
        space: 28,
        grid: { stroke: colour('line'), width: 1 },
        values: (_, ticks) => ticks.map(format),
      },
    ],
    series: [{}, { stroke: colour(measure), fill: colour(measure, '22'), width: 2, points: { show: false } }],
  };
}

export function Chart(props: Props) {
  const { title, unit, measure, samples, format } = props;
  const frame = useRef<HTMLDivElement>(null);
  const plot = useRef<Plot | null>(null);
  useEffect(() => {
    const element = frame.current as HTMLDivElement;
    const made = new Plot(optionsFor(element, props), [[], []], element);
    const sizer = new ResizeObserver(() => made.setSize({ width: element.clientWidth, height: HEIGHT }));
    sizer.observe(element);
    plot.current = made;
    return () => {
      sizer.disconnect();
      made.destroy();
    };
  }, []);
  const lastSeconds = samples.at(-1)?.seconds ?? 0;
  const ageMs = useAge(1000 * lastSeconds);
  const lateMs = isOld(ageMs) ? ageMs : 0;
  useEffect(() => {
    const now = lastSeconds + lateMs / 1000;
    plot.current?.setData([samples.map(({ seconds }) => seconds - now), samples.map((sample) => sample[measure])]);
  }, [samples, lateMs]);
  const latest = samples.at(-1)?.[measure] ?? null;
  return (
    <section class="card chart" aria-label={title}>
      <h2>{title}</h2>
      <p>
        <strong>{latest === null ? '…' : format(latest)}</strong> {unit}
        {lateMs > 0 && `, ${duration(lateMs)} ago`}
      </p>
      <div ref={frame} aria-hidden="true" />
    </section>
  );
}
