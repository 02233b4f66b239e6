// Makes HTTP requests on the host that it runs on, for the test that forked it.
import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { text } from 'node:stream/consumers';

// It drops an idle connection before the server would, which resets one that times out during a stall.
const agent = new Agent({ keepAlive: true, timeout: 2000 });

async function answerOf(request) {
  try {
    const [response] = await once(request, 'response');
    const { 'set-cookie': cookies, 'x-ratelimit-remaining': left } = response.headers;
    const [status, body] = [response.statusCode, await text(response)];
    return { status, left: Number(left), cookie: cookies?.[0].split(';')[0], ...(status === 200 && JSON.parse(body)) };
  } catch (error) {
    return { status: error.code };
  }
}

/** `wake` is a process to continue once every request is written, and `end` one to signal at the first answer. */
process.on('message', async ({ visits, wake, end }) => {
  const requests = visits.map(({ port, address, cookie = '' }) =>
    get({ agent, host: '127.0.0.1', port, localAddress: address, headers: { cookie } }),
  );
  const answers = requests.map(answerOf);
  if (wake) {
    await Promise.allSettled(requests.map((request) => once(request, 'finish')));
    process.kill(wake, 'SIGCONT');
  }
  if (end) {
    await Promise.race(answers);
    process.kill(end.pid, end.signal);
  }
  process.send(await Promise.all(answers));
});
