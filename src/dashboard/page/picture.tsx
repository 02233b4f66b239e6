import { nameLabel } from '../../base/labels.js';
import type { MemberView } from '../shapes.js';
import { toneOf } from './parts.js';

/** A link that is further behind than this is drawn, and named, as lagging. */
export const LAG_MS = 1500;
const [WIDTH, HEIGHT] = [450, 270];

/** Neither of two silent members can say whether they have a link, so none is drawn. */
function linkBetween(one: MemberView, other: MemberView): 'good' | 'warn' | 'bad' | undefined {
  const ends = [one.links.find(({ to }) => to === other.name), other.links.find(({ to }) => to === one.name)];
  const isSlow = !one.totals || !other.totals || ends.some((end) => (end?.lagMs ?? 0) > LAG_MS);
  if (ends.some(Boolean)) return isSlow ? 'warn' : 'good';
  return one.totals || other.totals ? 'bad' : undefined;
}

/** Its end tells default names apart. A character outside ASCII may be twice as wide. */
function shortened(name: string): string {
  const characters = [...nameLabel(name)];
  const most = /^[ -~]*$/.test(name) ? 13 : 6;
  return (characters.length > most ? ['…', ...characters.slice(1 - most)] : characters).join('');
}

/** The members on a ring, and a line for each pair. The table beside it says the same in words. */
export function Picture({ members }: { members: MemberView[] }) {
  const isCrowded = members.length > 10;
  const radius = isCrowded ? 6 : 13;
  const places = members.map((member, at) => {
    const angle = (2 * Math.PI * at) / members.length - (members.length === 2 ? Math.PI : Math.PI / 2);
    const reach = members.length === 1 ? 0 : 1;
    const [across, down] = [Math.cos(angle) * reach, Math.sin(angle) * reach];
    return {
      member,
      across,
      down,
      x: WIDTH / 2 + 100 * across,
      y: HEIGHT / 2 + 96 * down + (members.length === 3 ? 20 : 0),
    };
  });
  return (
    <svg
      class={`picture${isCrowded ? ' crowded' : ''}`}
      viewBox={`0 0 ${WIDTH} ${HEIGHT}`}
      role="img"
      aria-label="The members and their links"
    >
      {places.flatMap((from, at) =>
        places.slice(at + 1).map((to) => {
          const tone = linkBetween(from.member, to.member);
          return (
            tone && (
              <line
                key={JSON.stringify([from.member.name, to.member.name])}
                class={tone}
                x1={from.x}
                y1={from.y}
                x2={to.x}
                y2={to.y}
              />
            )
          );
        }),
      )}
      {places.map(({ member: { name, state }, x, y, across, down }) => {
        const isBeside = Math.abs(across) > 0.05;
        const [dx, dy] = isBeside
          ? [Math.sign(across) * (radius + 6), 4 + (isCrowded ? 6 * down : 0)]
          : [0, down < 0 ? -radius - 8 : radius + 17];
        return (
          <g key={name} class={toneOf(state)}>
            <title>{`${nameLabel(name)}: ${state}`}</title>
            <circle cx={x} cy={y} r={radius} />
            <text x={x + dx} y={y + dy} text-anchor={isBeside ? (across > 0 ? 'start' : 'end') : 'middle'}>
              {shortened(name)}
            </text>
          </g>
        );
      })}
    </svg>
  );
}
