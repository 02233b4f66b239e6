import { once } from 'node:events';
import { type Command, Option } from 'commander';
import { codeOf } from '../../base/error.js';
import type { Logger } from '../../base/log.js';
import { invalidOption } from '../../base/options.js';
import { DEFAULT_ADDRESS } from '../../client/addresses.js';
import { fromEnvironment, NODE_RULES, type NodeOptions } from '../../node/options.js';
import { keepOption } from '../backup.js';
import {
  type CommonFlags,
  checkPath,
  examples,
  flagsOf,
  obeying,
  parseDigits,
  parseDuration,
  readSecrets,
} from '../flags.js';
import { print, printJson } from '../output.js';
import { printable } from '../printable.js';
import { ScheduledBackups } from '../scheduled-backups.js';

type ServeFlags = Pick<NodeOptions, 'name' | 'listen' | 'advertise' | 'dataDir' | 'expectedNodes' | 'recover'> & {
  logLevel: string;
  metrics?: string;
  backupDir?: string;
  backupEvery?: number;
  keep?: number;
};

const DAY_MS = 86_400_000;

export function addServe(program: Command): void {
  program
    .command('serve')
    .summary('Run a member that holds every table.')
    .description(
      "Run a member that holds every table, until SIGTERM, SIGINT or SIGHUP: a fixed beacon, or a cluster's durable copy.",
    )
    .option(
      '--listen <address>',
      `host:port (default: TABLEMESH_LISTEN, or with no peers or discovery ${DEFAULT_ADDRESS})`,
      obeying(NODE_RULES.listen),
    )
    .option(
      '--advertise <address>',
      'the host:port that others dial (default: TABLEMESH_ADVERTISE)',
      obeying(NODE_RULES.advertise),
    )
    .option(
      '--data-dir <folder>',
      'keep the tables here across restarts (default: TABLEMESH_DATA_DIR)',
      obeying(NODE_RULES.dataDir),
    )
    .option(
      '--name <name>',
      'unique among live members (default: TABLEMESH_NAME, or from the host name)',
      obeying(NODE_RULES.name),
    )
    .option(
      '--expected-nodes <n>',
      'the size of the whole cluster (default: TABLEMESH_EXPECTED_NODES)',
      obeying(NODE_RULES.expectedNodes, parseDigits),
    )
    .option(
      '--recover <mode>',
      'auto goes on without missing voters by itself, so both sides of a split may answer (default: TABLEMESH_RECOVER, or manual)',
      obeying(NODE_RULES.recover),
    )
    .option(
      '--metrics <address>',
      'answer /metrics and /health over HTTP on this host:port; needs prom-client',
      obeying(NODE_RULES.listen),
    )
    .option('--backup-dir <folder>', 'take dated dumps into this folder', checkPath)
    .option('--backup-every <time>', 'how often (default: 1d)', parseDuration)
    .addOption(keepOption())
    .addOption(
      new Option('--log-level <level>', 'of the log on standard error')
        .choices(['debug', 'info', 'warn', 'error', 'silent'])
        .default('info'),
    )
    .addHelpText(
      'after',
      examples(
        'tablemesh serve',
        'tablemesh serve --listen 0.0.0.0:4370 --secret-file /run/secrets/tablemesh',
        'tablemesh serve --listen 0.0.0.0:4370 --peers 10.0.0.5:4370 --data-dir /var/lib/tablemesh',
        'tablemesh serve --backup-dir /backups --backup-every 1h --keep 48',
      ),
    )
    .action((_, command: Command) => serve(flagsOf<ServeFlags>(command)));
}

async function serve({
  secretFile,
  timeout,
  json,
  logLevel,
  metrics,
  backupDir,
  backupEvery,
  keep,
  ...options
}: CommonFlags & ServeFlags): Promise<void> {
  if (backupDir === undefined && (backupEvery ?? keep) !== undefined)
    throw invalidOption('--backup-every and --keep need --backup-dir.');
  // Unlike a client, a member has work to do when nobody reads its output.
  process.stdout.removeAllListeners('error').on('error', () => {});
  const stopping = new AbortController();
  const stop = (): void => {
    process.off('SIGTERM', stop).off('SIGINT', stop);
    stopping.abort();
  };
  process.on('SIGTERM', stop).on('SIGINT', stop);
  // A terminal that closes may send it twice, so it never counts as a second signal.
  process.on('SIGHUP', stop);
  const stopped = once(stopping.signal, 'abort');

  // Loaded here, so that the other commands start sooner.
  const [{ createNode }, { logger, release }] = await Promise.all([import('../../node/node.js'), serveLog(logLevel)]);
  const placed = (['listen', 'peers', 'discovery'] as const).some((name) => options[name] ?? fromEnvironment(name));
  const node = createNode({
    ...options,
    listen: placed ? options.listen : DEFAULT_ADDRESS,
    secret: secretFile ? readSecrets(secretFile) : undefined,
    logger,
  });
  const backups =
    backupDir === undefined
      ? undefined
      : new ScheduledBackups(node, { folder: backupDir, everyMs: backupEvery ?? DAY_MS, keep });
  try {
    const page = metrics && (await (await import('../metrics-server.js')).serveMetrics(node, metrics, backups));
    await node.ready({ signal: stopping.signal });
    release();
    const { name, cluster, address } = node;
    const rest = page ? `, with metrics on http://${page}/metrics` : '';
    if (json) await printJson({ name, cluster, address, metrics: page });
    else await print([printable(`${name} serves cluster ${cluster} on ${address}${rest}`)]);
    await Promise.all([stopped, backups?.run(stopping.signal)]);
  } catch (error) {
    if (codeOf(error) !== 'ABORTED') throw error;
  } finally {
    await node.close({ timeoutMs: timeout });
  }
}

/** By then a start has failed, is over, or is taking so long that the log is what tells why. */
const HOLD_MS = 6000;

/** The log of `serve`. Its first lines are held back, so that a start that fails says so in one line. */
async function serveLog(level: string): Promise<{ logger: Logger; release(): void }> {
  const { pino } = await import('pino');
  const stderr = pino.destination({ dest: 2, sync: true });
  let held: string[] | undefined = level === 'debug' ? undefined : [];
  const release = (): void => {
    for (const line of held ?? []) stderr.write(line);
    held = undefined;
  };
  setTimeout(release, HOLD_MS).unref();
  const write = (line: string): unknown => (held ? held.push(line) : stderr.write(line));
  return { logger: pino({ name: 'tablemesh', level }, { write }), release };
}
