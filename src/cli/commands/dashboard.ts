import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Command } from 'commander';
import { messageOf, TablemeshError } from '../../base/error.js';
import { rule } from '../../base/options.js';
import { Admin } from '../../client/admin.js';
import { connectWith } from '../client.js';
import { exitOnSignals } from '../exit.js';
import { examples, flagsOf, obeying, parseDigits } from '../flags.js';
import { print, printJson, say } from '../output.js';

const ANSWER_MS = 5000;
const PORT = rule('a port from 0 to 65535', (value) => Number.isInteger(value) && (value as number) <= 65_535);
/** With any port, since a tunnel may have another. A foreign name that resolves to loopback is refused. */
const OWN_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i;

function isAllowed({ url = '', headers }: IncomingMessage, token: string): boolean {
  const given = Buffer.from(new URLSearchParams(/\?(.*)/s.exec(url)?.[1]).get('token') ?? '');
  return (
    OWN_HOST.test(headers.host ?? '') && given.length === token.length && timingSafeEqual(given, Buffer.from(token))
  );
}

export function addDashboard(program: Command): void {
  program
    .command('dashboard')
    .summary('Show the cluster in a browser.')
    .description(
      'Serve a page that shows the members, tables and services, until interrupted. It only reads, and listens on loopback.',
    )
    .option('--port <n>', 'the port on 127.0.0.1 (default: any that is free)', obeying<number>(PORT, parseDigits))
    .option('--reveal', 'show the ids and values of sessions, and the values of the config')
    .addHelpText(
      'after',
      examples('tablemesh dashboard', 'tablemesh dashboard --discovery local --cluster demo --port 4371'),
    )
    .action(async (_, command: Command) => {
      const flags = flagsOf<{ port?: number; reveal?: boolean }>(command);
      const { port = 0, reveal = false } = flags;
      const client = new Admin(await connectWith({ ...flags, timeout: Math.min(flags.timeout, ANSWER_MS) }, false));
      await client.ask('overview', {});
      const { createHandler } = await import('../../dashboard/handler.js');
      const handler = createHandler(client, { reveal, isCommand: true });
      const token = randomBytes(24).toString('base64url');
      const server = createServer((request, response) => {
        if (isAllowed(request, token)) return handler(request, response);
        response
          .writeHead(403, { 'content-type': 'text/plain' })
          .end('Open the link that tablemesh dashboard printed.\n');
      });
      await once(server.listen(port, '127.0.0.1'), 'listening').catch((cause) => {
        const message = `Cannot listen on port ${port}: ${messageOf(cause)}. Choose another --port.`;
        throw new TablemeshError('LISTEN_FAILED', message, { cause });
      });
      exitOnSignals(0);
      const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/?token=${token}`;
      await (flags.json ? printJson({ url }) : print([url]));
      say(`Open that link to see the cluster ${client.cluster}. Press Ctrl-C to stop.`);
      await new Promise(() => server.on('error', () => {}));
    });
}
