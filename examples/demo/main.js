import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { printable } from '../../dist/cli/printable.js';
import { HELP, parseArguments, UsageError } from './arguments.js';
import { Cluster } from './cluster.js';
import { fileDataset } from './file-dataset.js';
import { loginDataset } from './login-dataset.js';
import { runScenario } from './scenario.js';
import { showDashboard } from './showing.js';

function say(line) {
  console.log(printable(line));
}

function interruption() {
  return new Promise((_, reject) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
      const exitCode = 128 + constants.signals[signal];
      process.on(signal, () => reject(Object.assign(new Error(`Stopped by ${signal}.`), { exitCode })));
    }
  });
}

async function main() {
  const { help, dashboard, file, key, encoding } = parseArguments(process.argv.slice(2));
  if (help) return console.log(HELP);
  const dataset = file === undefined ? loginDataset() : await fileDataset(file, { key, encoding }, say);

  const interrupted = interruption();
  const folder = mkdtempSync(join(tmpdir(), 'tablemesh-demo-'));
  const cluster = new Cluster(dataset.table, folder);
  try {
    await Promise.race([interrupted, runScenario({ cluster, dataset, folder, say })]);
    if (dashboard) await Promise.race([interrupted, showDashboard({ cluster, dataset, say })]);
  } finally {
    await cluster.killAll();
    rmSync(folder, { recursive: true, force: true });
  }
}

try {
  await main();
} catch (error) {
  console.error(printable(error instanceof UsageError ? `${error.message} See: npm start -- --help` : error.message));
  process.exitCode = error.exitCode ?? 1;
}
