import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';
import { eventually, scratchFolder } from '../../support/nodes.js';
import { loneHost } from '../discovery-lan.js';

const SHOPPERS = fileURLToPath(new URL('./shoppers.js', import.meta.url));

/** A host with no way out and a home of its own, on which to run the recipes' server from `cwd`, and its shoppers. */
export function openShop(cwd, variables) {
  const host = loneHost();
  const env = { PATH: process.env.PATH, HOME: scratchFolder(), COOKIE_SECRET: 'a secret for cookies', ...variables };
  const shoppers = host.spawn([process.execPath, SHOPPERS], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  async function ask(command) {
    shoppers.send(command);
    return (await once(shoppers, 'message'))[0].result;
  }
  return {
    ask,
    spawn: (...args) => host.spawn([process.execPath, ...args], { cwd, env }),
    isServed: () => eventually(async () => expect(await ask('isServed')).toBe(true)),

    /** Waits until `count` workers that are not among `old` have each served 20 requests, and gives their pids. */
    async servedBy(count, old = []) {
      const { pids, failures } = await eventually(async () => {
        const { answers, failures } = await ask('report');
        const pids = Object.keys(answers)
          .map(Number)
          .filter((pid) => answers[pid] >= 20 && !old.includes(pid));
        if (failures.length === 0) expect(pids).toHaveLength(count);
        return { pids, failures };
      }, 60_000);
      expect(failures).toEqual([]);
      return pids;
    },
  };
}

/** What a process printed, once it has ended with 0. */
export async function outputOf(child) {
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')]);
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}
