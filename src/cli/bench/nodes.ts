import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startCluster } from './cluster.js';
import { forkMember, type Member } from './member.js';
import type { Setup } from './node-process.js';
import { type Figures, type Plan, ROUNDS } from './plan.js';
import type { Scope } from './scope.js';

const PROGRAM = fileURLToPath(new URL('./node-process.js', import.meta.url));

/** How often {@link measureNodes} calls `step`. */
export function stepsOf({ nodes }: Plan): number {
  return nodes + 3 * ROUNDS + 1;
}

/** Measures a cluster of its own, on loopback and with a secret that no other has. Gives the figures of each round. */
export async function measureNodes(scope: Scope, plan: Plan, step: (doing: string) => void): Promise<Figures[]> {
  const { count, own, perTick } = plan;
  const folder = scope.folder();
  const path = join(folder, 'dump');
  const setup: Setup = { secret: randomBytes(24).toString('hex'), values: own && join(folder, 'values') };
  if (own) writeFileSync(setup.values as string, own.values);
  const start = async (within: Scope, doing = 'Starting nodes'): Promise<Member> => {
    step(doing);
    const member = forkMember(within, [PROGRAM]);
    await member.call('open', setup);
    return member;
  };
  const cluster = await startCluster({ scope, start }, plan.nodes, (writer) => writer.call('load', { count }));
  cluster.written = count;

  const joinAndRead = async (inner: Scope): Promise<Figures> => {
    const joiner = await start(inner, 'Joining');
    const empty = await joiner.call('resident');
    const join = await joiner.call('join', { address: cluster.address });
    const memory = Math.max(0, (await joiner.call('resident')) - empty);
    const reads = await joiner.call<Figures>('gets', { count });
    await joiner.call('check', { count });
    await joiner.call('leave');
    return { join, memory, ...reads };
  };
  const dumpAndRestore = async (inner: Scope): Promise<Figures> => {
    const reader = await start(inner, 'Dumping and restoring');
    const dump = await cluster.writer.call('dump', { path });
    const restore = await reader.call('restore', { path });
    await reader.call('check', { count });
    return { dump, restore };
  };
  const write = async (): Promise<Figures> => {
    step('Writing');
    const batchedWrites = await cluster.rate(plan.batched, { perTick });
    return { batchedWrites, acknowledgedWrite: await cluster.latency(plan.singles) };
  };

  const rounds: Figures[] = [];
  for (let round = 0; round < ROUNDS; round++)
    rounds.push(await scope.during(joinAndRead), await scope.during(dumpAndRestore));
  await write(); // for the compiler
  for (let round = 0; round < ROUNDS; round++) rounds.push(await write());
  return rounds;
}
