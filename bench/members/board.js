import { timed } from '../../dist/cli/bench/measure.js';
import { scattered } from '../../dist/cli/bench/rows.js';

const BATCH = 100;
const idOf = (at) => `player:${at}`;
/** No two players have the same. */
const pointsOf = (at, version) => ((at * 7919 + version * 104_729) % 1_000_003) + at / 2 ** 30;

/** `board` has `setMany(players)`, `top()` with the ids of the best ten, and `rank(id)`. Only Redis's give promises. */
export function boardWork(board) {
  const write = async (players) => {
    for (let at = 0; at < players.length; at += BATCH) await board.setMany(players.slice(at, at + BATCH));
  };
  const playersOf = (numbers, version) => numbers.map((at) => ({ id: idOf(at), points: pointsOf(at, version) }));
  const eachUs = async (inputs, read) => {
    const ms = await timed(async () => {
      for (const input of inputs) {
        const answer = read(input);
        if ((answer instanceof Promise ? await answer : answer) == null) throw new Error('A player is missing.');
      }
    });
    return (1000 * ms) / inputs.length;
  };
  return {
    fillBoard: ({ size }) => write(playersOf(scattered(size), 0)),
    async timeBoard({ size, count, version }) {
      const players = scattered(size, count).map((at, turn) => playersOf([at], (version + 1) * count + turn)[0]);
      const update = (1000 * (await timed(() => write(players)))) / count;
      const ids = players.slice(0, Math.ceil(count / 10)).map(({ id }) => id);
      for (const [place, id] of (await board.top()).entries())
        if ((await board.rank(id)) !== place) throw new Error('A rank is wrong.');
      return { update, top: await eachUs(ids, board.top), rank: await eachUs(ids, board.rank) };
    },
  };
}
