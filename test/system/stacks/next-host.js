import { once } from 'node:events';
import { expect } from 'vitest';
import { run } from '../../package/run.js';
import { eventually, scratchFolder } from '../../support/nodes.js';
import { loneHost } from '../discovery-lan.js';

export const SLOW_MS = 240_000;

/** Next.js asks its makers for updates, so it runs on a host with no network. Its children end with it. */
export function nextHost(project) {
  const host = loneHost();
  const home = scratchFolder();
  let printed = '';
  const next = (given, more) => {
    const command = ['unshare', '--pid', '--fork', '--kill-child', '--mount-proc', project.bin('next'), ...given];
    const env = { PATH: process.env.PATH, HOME: home, NEXT_TELEMETRY_DISABLED: '1', ...more };
    const child = host.spawn(command, { cwd: project.folder, env, stdio: ['ignore', 'pipe', 'pipe'] });
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => {
        printed += text;
      });
    }
    return child;
  };
  return {
    printed: () => printed,
    /** Gives a page's first paragraph, or the body of an answer to a POST. */
    async ask(method, path, port = 3000) {
      const script = `fetch('http://127.0.0.1:${port}${path}', { method: '${method}' }).then((r) => r.text()).then(console.log)`;
      const body = await run('/', 'ip', 'netns', 'exec', host.name, process.execPath, '--eval', script);
      return method === 'GET' ? (/<p>(.*?)<\/p>/.exec(body)?.[1] ?? printed) : body.trim() || printed;
    },
    /** Gives a page's status, what the cache says of it, and its first paragraph. */
    async look(path, port) {
      const script = `fetch('http://127.0.0.1:${port}${path}').then(async (r) =>
        console.log(r.status, r.headers.get('x-nextjs-cache') ?? '-', /<p>(.*?)<.p>/.exec(await r.text())?.[1] ?? '-'))`;
      return (await run('/', 'ip', 'netns', 'exec', host.name, process.execPath, '--eval', script)).trim();
    },
    async build(env) {
      expect((await once(next(['build'], env), 'close'))[0], printed).toBe(0);
      return printed;
    },
    async serve(command, port = 3000, env = {}) {
      const from = printed.length;
      const child = next([command, '--hostname', '127.0.0.1', '--port', `${port}`], env);
      await eventually(() => expect(printed.slice(from)).toContain('Ready in'), SLOW_MS);
      return child;
    },
  };
}
