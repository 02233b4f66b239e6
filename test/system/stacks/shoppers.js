// Load for the server of the PM2 recipe, on port 3000 of the network namespace that it is started in.
// Each message names a command, and is answered with its result.
import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';

const cookies = new Map();
const failures = [];
const answers = {};
let loops = [];
let isRunning = false;
let names = 0;

/** Like a browser, it sends a request again if a kept-alive connection had been closed, and in no other case. */
function send(options) {
  return new Promise((resolve, reject) => {
    const sent = request({ host: '127.0.0.1', port: 3000, timeout: 30_000, ...options }, (response) => {
      if (response.statusCode !== 200) reject(new Error(`Status ${response.statusCode}`));
      text(response).then(
        (body) => resolve({ body, cookie: response.headers['set-cookie']?.[0].split(';')[0] }),
        reject,
      );
    });
    sent.on('timeout', () => sent.destroy(new Error('No answer')));
    sent.on('error', (error) =>
      sent.reusedSocket && error.code === 'ECONNRESET' ? resolve(send(options)) : reject(error),
    );
    sent.end();
  });
}

async function check(name, agent) {
  const { user, pid } = JSON.parse((await send({ path: '/me', agent, headers: { cookie: cookies.get(name) } })).body);
  if (user !== name) throw new Error(`${name} is logged out on ${pid}`);
  answers[pid] = (answers[pid] ?? 0) + 1;
}

async function shop(agent) {
  const name = `user-${names++}`;
  cookies.set(name, (await send({ method: 'POST', path: `/login/${name}`, agent })).cookie);
  await check(name, agent);
  await check([...cookies.keys()][cookies.size >> 1], agent);
}

const note = (error) => failures.push(error.message);
const report = () => ({ users: cookies.size, answers, failures: failures.slice(0, 10) });
const COMMANDS = {
  report,
  isServed: () => send({ path: '/me', agent: false }).then(Boolean, () => false),
  /** Three clients connect for each request, and one keeps its connection. */
  start() {
    isRunning = true;
    loops = [false, false, false, new Agent({ keepAlive: true })].map(async (agent) => {
      while (isRunning) await shop(agent).catch(note);
    });
  },
  async stop() {
    isRunning = false;
    await Promise.all(loops);
  },
  async checkAll() {
    for (const name of cookies.keys()) await check(name, false).catch(note);
    return report();
  },
};
process.on('message', async (command) => process.send({ result: await COMMANDS[command]() }));
