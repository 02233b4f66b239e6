import { fork } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { ROOT } from '../../package/manifest.js';
import { SECRET } from '../../support/nodes.js';
import { FIRST_RELEASE, RELEASE } from './build.js';

export const VERSIONS = { released: RELEASE, present: ROOT };

/**
 * A ready node of one of the {@link VERSIONS} or of `'0.1.0'`, in a process of its own. `run(work, ...parameters)` calls `work` there,
 * with `{ node, load, file }` first: `load` imports a subpath of that version, and `file` one of its files.
 */
export async function startMember(version, options) {
  const all = JSON.stringify({ secret: SECRET, listen: '127.0.0.1:0', ...options });
  const child = fork(new URL('member.js', import.meta.url), [all], {
    cwd: version === '0.1.0' ? FIRST_RELEASE : VERSIONS[version],
    serialization: 'advanced',
    execArgv: [],
    silent: true,
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  const ended = once(child, 'exit');
  const kill = () => child.kill('SIGKILL') && ended;
  onTestFinished(kill);
  const answer = (wanted) =>
    new Promise((resolve, reject) => {
      child.on('message', function listen(message) {
        if (message.id !== wanted) return;
        child.off('message', listen);
        if (message.error) reject(Object.assign(new Error(message.error), { code: message.code }));
        else resolve(message);
      });
      ended.then(() => reject(new Error(`The ${version} node ended. ${output}`)));
    });
  const { address } = await answer(undefined);
  let lastId = 0;
  const run = async (work, ...parameters) => {
    child.send({ id: ++lastId, source: String(work), parameters });
    return (await answer(lastId)).result;
  };
  return { address, run, kill, output: () => output };
}
