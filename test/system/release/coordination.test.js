import { describe, expect, test } from 'vitest';
import { eventually } from '../../support/nodes.js';
import { startMember, VERSIONS } from './members.js';

describe.each(['released', 'present'])('a %s node, joined by one of the other version', (first) => {
  async function startPair(options) {
    const founder = await startMember(first, options);
    const other = Object.keys(VERSIONS).find((version) => version !== first);
    return [founder, await startMember(other, { peers: [founder.address], ...options })];
  }

  test('runs each of many singletons once, and takes them over when the other dies', async () => {
    const members = await startPair();
    const declare = async (own) => {
      const tasks = new (await own.load('./tasks')).Tasks(own.node);
      own.started = [];
      for (let at = 0; at < 30; at++) {
        tasks.singleton(`task ${at}`, async ({ signal }) => {
          own.started.push(at);
          await new Promise((resolve) => signal.addEventListener('abort', resolve));
        });
      }
    };
    const all = Array.from({ length: 30 }, (_, at) => at);
    const startedOn = async (...some) =>
      (await Promise.all(some.map((member) => member.run(({ started }) => started)))).flat().sort((x, y) => x - y);
    await Promise.all(members.map((member) => member.run(declare)));
    await eventually(async () => expect(await startedOn(...members)).toEqual(all));
    await members[0].kill();
    await eventually(async () => expect(await startedOn(members[1])).toEqual(all));
  });

  test('reads the same config after a key above others is replaced, which the present node erases', async () => {
    const members = await startPair({ expectedNodes: 2 });
    const open = async (own) => {
      own.config = new (await own.load('./config')).Config(own.node);
    };
    for (const member of members) await member.run(open);
    await members[1].run(({ config }) => config.set('db.password', 'old'));
    await members[0].run(({ config }) => config.set('db', { host: 'new' }));
    await members[1].run(({ config }) => config.set('db.port', 1));
    for (const member of members)
      expect(await member.run(({ config }) => config.get())).toEqual({ db: { host: 'new', port: 1 } });
    const present = members[first === 'present' ? 0 : 1];
    expect(await present.run(({ config }) => [...config.table.keys()])).toEqual(['db', 'db.port']);
  });
});
