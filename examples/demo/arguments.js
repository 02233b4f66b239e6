import { parseArgs } from 'node:util';

export const HELP = `Runs a small tablemesh cluster on this machine, and checks each step.

  npm start                          with 1,000 made-up logins
  npm start -- FILE --key FIELD      with your rows: a JSON array, or JSON Lines
  npm start -- --dashboard           then keeps a busy cluster running, and prints the link to its dashboard

FIELD is the field that identifies a row. For tuples it is a position, counted from 0.
FILE is UTF-8, or has a byte-order mark. For any other, add --encoding NAME, such as windows-1252.
Exits with 0 if every check passes, 1 if one fails or FILE cannot be read, and 2 for wrong arguments.`;

export class UsageError extends Error {
  exitCode = 2;
}

const OPTIONS = {
  key: { type: 'string' },
  encoding: { type: 'string' },
  dashboard: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
};

export function parseArguments(args) {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, strict: false });
  const unknown = Object.keys(values).find((name) => !Object.hasOwn(OPTIONS, name));
  if (unknown !== undefined) throw new UsageError(`Unknown option "${unknown}".`);
  if (values.help) return { help: true };

  const { key, encoding, dashboard } = values;
  const [file] = positionals;
  if (file === undefined && key === undefined) return { dashboard };
  if (key === true || key === '') throw new UsageError('--key needs the name of a field.');
  // Without the "--", npm keeps --key for itself and passes only FILE on.
  if (key === undefined) throw new UsageError('Name the key field: npm start -- FILE --key FIELD (with the "--").');
  if (positionals.length !== 1) throw new UsageError('Name one file: npm start -- FILE --key FIELD.');
  return { dashboard, file, encoding, key: /^(0|[1-9]\d{0,8})$/.test(key) ? Number(key) : key };
}
