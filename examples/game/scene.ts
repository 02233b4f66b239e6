// Where players move and score. README.md lists the requests.
import { createServer } from 'node:http';
import { createNode, TablemeshError } from 'tablemesh';
import { openWorld } from './world.js';

const { BEACON = '127.0.0.1:4370', PORT = '3001' } = process.env;
const node = createNode({ name: `scene-${process.pid}`, cluster: 'game', peers: BEACON.split(',') });
const world = openWorld(node);
await node.ready();
world.online.watch(({ type, key }) => type === 'expire' && console.log(`${key} is gone with their scene`));

async function answer(method: string | undefined, { pathname, searchParams }: URL): Promise<unknown> {
  const player = searchParams.get('player') ?? '';
  const number = (name: string) => Number(searchParams.get(name) ?? Number.NaN);
  switch (`${method} ${pathname}`) {
    case 'POST /enter':
      return world.enter(player, number('zone'));
    case 'POST /score':
      return world.score(player, number('points'));
    case 'GET /top':
      return world.top();
    case 'GET /zone':
      return world.inZone(number('zone'));
    default:
      return undefined;
  }
}

const http = createServer(async ({ method, url }, response) => {
  const send = (status: number, body: unknown) =>
    response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
  try {
    const body = await answer(method, new URL(`http://scene${url}`));
    send(body ? 200 : 404, body ?? { error: 'Send POST /enter, POST /score, GET /top or GET /zone' });
  } catch (error) {
    send(error instanceof TablemeshError && error.code === 'INVALID_VALUE' ? 400 : 503, { error: String(error) });
  }
});
http.listen(Number(PORT), '127.0.0.1', () => {
  const address = http.address();
  console.log(`${node.name} takes players at http://127.0.0.1:${typeof address === 'object' && address?.port}`);
});
