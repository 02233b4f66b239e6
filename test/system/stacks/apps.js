import { fork } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { eventually, scratchFolder } from '../../support/nodes.js';

/** Loads the app that it is given, and runs the functions that its parent sends, with the app's exports first. */
const HOST = `const app = { ...(await import(process.argv[2])) };
  const server = await app.server;
  if (server && !server.listening) await new Promise((resolve) => server.once('listening', resolve));
  await app.node.ready();
  process.once('disconnect', () => process.exit());
  process.on('message', async ({ source, parameters }) => {
    try {
      process.send({ result: await new Function('return ' + source)()(app, ...parameters) });
    } catch (error) {
      process.send({ error: error.stack });
    }
  });
  process.send({ result: server?.address().port });`;

let made = 0;

/** `source` with each of `changes`, which must all apply. */
export function changed(source, changes) {
  return Object.entries(changes).reduce((text, [from, to]) => {
    expect(text).toContain(from);
    return text.replace(from, to);
  }, source);
}

/** Three processes of an ES module that exports its `node`, and perhaps its `server`. Each takes one `run` at a time. */
export async function startApps(project, source) {
  const file = `./app-${made++}.mjs`;
  project.write({ [file]: source, 'host.mjs': HOST });
  const home = scratchFolder();
  const env = { HOME: home, TMPDIR: home, XDG_RUNTIME_DIR: home, PORT: '0' };
  const start = async () => {
    const options = {
      cwd: project.folder,
      env,
      execArgv: [],
      serialization: 'advanced',
      stdio: [0, 'ignore', 2, 'ipc'],
    };
    const child = fork('host.mjs', [file], options);
    const ended = once(child, 'exit');
    const kill = () => child.kill('SIGKILL') && ended;
    onTestFinished(kill);
    const answer = async () => {
      const [{ result, error }] = await Promise.race([
        once(child, 'message'),
        ended.then(() => [{ error: 'It ended.' }]),
      ]);
      if (error) throw new Error(error);
      return result;
    };
    const url = `http://127.0.0.1:${await answer()}`;
    const run = (work, ...parameters) => {
      child.send({ source: String(work), parameters });
      return answer();
    };
    return { url, run, kill };
  };
  const apps = [await start(), ...(await Promise.all([start(), start()]))];
  for (const app of apps)
    await eventually(async () => expect(await app.run(({ node }) => node.members().length)).toBe(3));
  return apps;
}
