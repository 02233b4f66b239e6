import { join } from 'node:path';
import { expect } from 'vitest';
import { ROOT } from '../package/manifest.js';
import { startProcess } from '../services/processes.js';
import { eventually, SECRET } from '../support/nodes.js';

/** `tablemesh dashboard`, with the `url` that it printed. It rejects with the command's complaint. */
export async function startDashboard(peers, ...flags) {
  const given = [join(ROOT, 'dist/cli/main.js'), 'dashboard', '--peers', peers, ...flags];
  const command = startProcess(process.execPath, given, { TABLEMESH_SECRET: SECRET });
  await eventually(() => expect(command.lines.length > 0 || command.errors.startsWith('tablemesh:')).toBe(true));
  if (command.lines.length === 0) throw new Error(command.errors);
  return Object.assign(command, { url: command.lines[0] });
}
