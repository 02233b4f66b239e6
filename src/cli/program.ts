import { createRequire } from 'node:module';
import { Command, type CommanderError, Option, type ParseOptionsResult } from 'commander';
import { DURATION } from '../base/options.js';
import { DEFAULT_ADDRESS } from '../client/addresses.js';
import { NODE_RULES } from '../node/options.js';
import { addBench } from './commands/bench.js';
import { addClearAndDrop } from './commands/clear.js';
import { addDashboard } from './commands/dashboard.js';
import { addDelete } from './commands/delete.js';
import { addDiff } from './commands/diff.js';
import { addDump } from './commands/dump.js';
import { addExport } from './commands/export.js';
import { addGet } from './commands/get.js';
import { addImport } from './commands/import.js';
import { addInspect } from './commands/inspect.js';
import { addRecover } from './commands/recover.js';
import { addRestore } from './commands/restore.js';
import { addScan } from './commands/scan.js';
import { addServe } from './commands/serve.js';
import { addSet } from './commands/set.js';
import { addStatus } from './commands/status.js';
import { addTables } from './commands/tables.js';
import { addWatch } from './commands/watch.js';
import { exitOnSignals } from './exit.js';
import { examples, obeying, parseDuration, parseList, parseName } from './flags.js';
import { say } from './output.js';

const COMMANDS = [
  addServe,
  addStatus,
  addRecover,
  addDashboard,
  addTables,
  addGet,
  addSet,
  addDelete,
  addClearAndDrop,
  addScan,
  addWatch,
  addDump,
  addDiff,
  addRestore,
  addInspect,
  addExport,
  addImport,
  addBench,
];
const SECRET_AS_ARGUMENT =
  'A secret is never an argument, where other users could read it. Set TABLEMESH_SECRET, or give --secret-file.';

/** How options are spelt, rightly or not. */
const OPTION = /^(-V$|--?[a-z][a-z-]*(=|$)|--?$)/;
/** No argument can hold it. */
const MASK = '\0';

/** Takes any other word that begins with a dash for an argument, since one session id in 64 does. */
class Program extends Command {
  override createCommand(name?: string): Command {
    return new Program(name);
  }

  override parseOptions(words: string[]): ParseOptionsResult {
    const isValue = (at: number): boolean =>
      this.options.some(({ long, required }) => required && long === words[at - 1]);
    const { operands, unknown } = super.parseOptions(
      words.map((word, at) => (word.startsWith('-') && !OPTION.test(word) && !isValue(at) ? MASK + word : word)),
    );
    const unmask = (word: string): string => word.replace(MASK, '');
    return { operands: operands.map(unmask), unknown: unknown.map(unmask) };
  }
}

export function createProgram(): Command {
  const { version } = createRequire(import.meta.url)('../../package.json');
  const parsePeers = obeying<string[]>(NODE_RULES.peers, parseList);
  const program = new Program('tablemesh')
    .description('Runs a member of a tablemesh cluster, looks into a live one, and backs it up.')
    .version(version)
    .option(
      '--peers <addresses>',
      `members as host:port, between commas (default: TABLEMESH_PEERS, or ${DEFAULT_ADDRESS})`,
      (text, earlier: string[] = []) => [...earlier, ...parsePeers(text)],
    )
    .option(
      '--discovery <strategies>',
      'how to find members, such as local or kubernetes (default: TABLEMESH_DISCOVERY)',
      obeying(NODE_RULES.discovery, parseList),
    )
    .option('--cluster <name>', 'the name of the cluster (default: TABLEMESH_CLUSTER, or "default")', parseName)
    .option('--secret-file <path>', 'a file that holds the secret (default: the secret in TABLEMESH_SECRET)')
    .addOption(
      new Option('--timeout <time>', 'how long to wait for each answer')
        .argParser(obeying(DURATION, parseDuration))
        .default(30_000, '30s'),
    )
    .option('--json', 'print JSON, for scripts')
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: () => {} })
    .exitOverride((error) => {
      if (error.exitCode !== 0 && error.code !== 'commander.help') say(`tablemesh: ${usageError(error)}`);
      throw error;
    })
    .hook('preAction', (_, command) => {
      if (command.name() !== 'serve') exitOnSignals();
    })
    .addHelpText(
      'after',
      `${examples(
        'tablemesh serve --listen 0.0.0.0:4370 --data-dir /var/lib/tablemesh',
        'tablemesh status --peers 10.0.0.5:4370',
        'tablemesh get users ann@example.com',
        'tablemesh dump backup.tmd',
        'tablemesh help import',
      )}\n\nExit codes: 0 done, 1 failed or not found, 2 wrong usage.`,
    );
  for (const add of COMMANDS) add(program);
  return program;
}

/** Commander's complaint, on one line. */
function usageError({ code, message }: CommanderError): string {
  const givesSecret = process.argv.some((argument) => /^--secret\b(?!-file(=|$))/.test(argument));
  if (code === 'commander.unknownOption' && givesSecret) return SECRET_AS_ARGUMENT;
  const complaint = message
    .replace(/^error: /, '')
    .trim()
    .replace(/\n\((Did you mean .*)\)$/, '. $1');
  const hint = /^unknown option '-[^-]/.test(complaint) ? ' If it is an argument, put -- before it.' : '';
  return `${complaint}${/[.?]$/.test(complaint) ? '' : '.'}${hint} See --help.`;
}
