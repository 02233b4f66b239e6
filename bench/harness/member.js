import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { forkMember, Member } from '../../dist/cli/bench/member.js';
import { freePort, HOST, SECRET } from './servers.js';

const memberFile = (name) => fileURLToPath(new URL(`../members/${name}`, import.meta.url));

/** A Node process that serves the exports of `members/NAME.js`, after `open(setup)` if it has that. */
export async function startNodeMember(scope, name, { defaultHeap, apart, ...setup } = {}) {
  const flags = ['--expose-gc', ...(defaultHeap ? [] : ['--max-old-space-size=16384'])];
  // Nodes that share no temporary folder find no socket file, and link over TLS as they do between hosts.
  const member = forkMember(scope, [...flags, memberFile('host.js'), name], apart ? scope.folder() : undefined);
  await member.call('open', { secret: SECRET, ...setup });
  return member;
}

/** Compiles `members/member.erl`, and returns what starts one. With `epmdPort` they can form a cluster. */
export async function erlangStarter(outer, store, epmdPort) {
  const home = outer.folder();
  writeFileSync(join(home, '.erlang.cookie'), SECRET, { mode: 0o400 });
  const compiler = outer.spawn('erlc', ['-o', home, memberFile('member.erl')]);
  const ending = await compiler.ended;
  if (compiler.exitCode !== 0) throw ending;
  return async (scope) => {
    const args = ['-noshell', '-pa', home, '-s', 'member', 'main', store];
    const env = { HOME: home, ERL_CRASH_DUMP_SECONDS: '0' };
    if (epmdPort) {
      const port = await freePort();
      env.ERL_EPMD_PORT = `${epmdPort}`;
      args.push('-name', `member${port}@${HOST}`, '-start_epmd', 'false', '-kernel', 'net_ticktime', '86400');
      args.push('inet_dist_use_interface', `{${HOST.replaceAll('.', ',')}}`);
      args.push('inet_dist_listen_min', `${port}`, 'inet_dist_listen_max', `${port}`);
      args.push('-mnesia', 'schema_location', 'ram');
    }
    const child = scope.spawn('erl', args, { env });
    const member = new Member(child, ({ id, name, args }) => {
      const fields = Object.entries(args).map(([field, value]) => `${field} => ${JSON.stringify(value)}`);
      child.stdin.write(`{${id}, ${name}, #{${fields.join(', ')}}}.\n`);
    });
    createInterface(child.stdout).on('line', (line) => line.startsWith('{"id"') && member.answered(JSON.parse(line)));
    await member.call('open');
    return member;
  };
}
