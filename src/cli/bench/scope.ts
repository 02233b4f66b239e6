import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const KEPT_OUTPUT = 4000;
const LAST_OUTPUT_MS = 2000;

/** Every node of the benchmark is set up in code, whatever cluster the shell is set up for. */
function environment(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('TABLEMESH_')));
}

/** `ended` resolves to an error that quotes its last output. */
export type Child = ChildProcess & { readonly ended: Promise<Error> };

/** Owns processes and folders, and the scopes inside it. It signals only the ids of processes that it started. */
export class Scope {
  readonly #children = new Set<Child>();
  readonly #folders: string[] = [];
  readonly #inner = new Set<Scope>();
  #root: Scope = this;
  #temporary: string | undefined;
  #closed = false;

  spawn(
    command: string,
    args: readonly string[],
    { env, stdio }: { env?: NodeJS.ProcessEnv; stdio?: StdioOptions } = {},
  ): Child {
    if (this.#closed) throw new Error('The run was stopped.');
    const child = spawn(command, args, { env: { ...environment(), ...env }, stdio });
    let output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream?.on('data', (text) => {
        output = (output + text).slice(-KEPT_OUTPUT);
      });
    }
    child.stdin?.on('error', () => {}); // `ended` reports it
    const ended = new Promise<Error>((resolve) => {
      const end = (code: number | null, signal: string | null): void =>
        resolve(new Error(`${command} ended (${signal ?? code}). ${output}`.trim()));
      child.on('error', resolve);
      // Output can arrive after 'exit'. 'close' waits for it, and for any process that inherited the pipes.
      child.on('close', end);
      child.on('exit', (code, signal) => setTimeout(end, LAST_OUTPUT_MS, code, signal).unref());
    });
    const owned = Object.assign(child, { ended });
    this.#children.add(owned);
    return owned;
  }

  folder(): string {
    const folder = mkdtempSync(join(tmpdir(), 'tablemesh-bench-'));
    this.#folders.push(folder);
    return folder;
  }

  /** A `TMPDIR` for all nodes of a run, since one that is killed as it makes a link leaves a socket file there. */
  temporary(): string {
    this.#root.#temporary ??= this.#root.folder();
    return this.#root.#temporary;
  }

  inner(): Scope {
    const scope = new Scope();
    scope.#root = this.#root;
    scope.#closed = this.#closed;
    this.#inner.add(scope);
    return scope;
  }

  /** Runs `work` in an inner scope, which ends with it. */
  async during<Result>(work: (scope: Scope) => Promise<Result>): Promise<Result> {
    const scope = this.inner();
    try {
      return await work(scope);
    } finally {
      await scope.close();
    }
  }

  /** A peer that waits for its turn takes no CPU from the one that is measured. */
  freeze(): void {
    this.#signal('SIGSTOP');
  }

  thaw(): void {
    this.#signal('SIGCONT');
  }

  /** Synchronous, for the moment at which this process exits. */
  kill(): void {
    this.#signal('SIGKILL');
    for (const scope of this.#all()) {
      scope.#closed = true;
      for (const folder of scope.#folders.splice(0)) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
    }
  }

  async close(): Promise<void> {
    for (const scope of this.#all()) scope.#closed = true;
    this.#signal('SIGKILL');
    await Promise.all(this.#processes().map((child) => child.ended));
    this.kill();
  }

  pids(): (number | undefined)[] {
    return this.#processes().map(({ pid }) => pid);
  }

  /** The last words of the processes that failed by themselves. */
  async crashes(): Promise<string[]> {
    const crashed = this.#processes().filter(
      ({ exitCode, signalCode }) => exitCode || (signalCode ?? 'SIGKILL') !== 'SIGKILL',
    );
    return Promise.all(crashed.map(async ({ ended }) => (await ended).message));
  }

  #signal(signal: NodeJS.Signals): void {
    for (const child of this.#processes()) if (child.pid !== undefined) child.kill(signal);
  }

  #processes(): Child[] {
    return this.#all().flatMap((scope) => [...scope.#children]);
  }

  #all(): Scope[] {
    return [this, ...[...this.#inner].flatMap((scope) => scope.#all())];
  }
}
