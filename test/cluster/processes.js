import { fork } from 'node:child_process';

/** A process that holds one node. Whoever makes it ends it. */
export class NodeProcess {
  /** Its warnings and errors. */
  lines = [];
  running = true;
  #child;
  #calls = new Map();
  #lastId = 0;

  constructor(env = {}, flags = []) {
    this.#child = fork(new URL('node-process.js', import.meta.url), {
      env: { ...process.env, ...env },
      execArgv: ['--expose-gc', ...flags],
      serialization: 'advanced',
    });
    this.#child.on('message', ({ line, id, result, error }) => {
      if (line) return this.lines.push(line);
      const { resolve, reject } = this.#calls.get(id);
      this.#calls.delete(id);
      return error ? reject(Object.assign(new Error(error.message), error)) : resolve(result);
    });
    /** Resolves to its exit code, or to the signal that ended it. */
    this.ended = new Promise((resolve) => {
      this.#child.on('close', (code, signal) => {
        this.running = false;
        for (const { reject } of this.#calls.values()) reject(gone());
        resolve(signal ?? code);
      });
    });
  }

  /** Runs `action(context, ...args)` over there, so it can use nothing from around it. See node-process.js. */
  run(action, ...args) {
    if (!this.running) return Promise.reject(gone());
    return new Promise((resolve, reject) => {
      this.#calls.set(++this.#lastId, { resolve, reject });
      this.#child.send({ id: this.#lastId, source: String(action), args }, () => {});
    });
  }

  /** Opens the node, and waits until it is ready. */
  async start(options) {
    const open = async (context, options) => {
      context.open(options);
      await context.node.ready();
      return { address: context.node.address, id: context.node.id };
    };
    return Object.assign(this, await this.run(open, options));
  }

  signal(name) {
    this.#child.kill(name);
  }

  kill() {
    this.signal('SIGKILL');
    return this.ended;
  }
}

function gone() {
  return Object.assign(new Error('The process has ended.'), { code: 'ENDED' });
}
