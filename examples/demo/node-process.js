import { fork } from 'node:child_process';

const ANSWER_TIMEOUT_MS = 120_000;

/** A child process that runs one node, and obeys the commands in child.js, one at a time. */
export class NodeProcess {
  name;
  address;
  #child;
  #exited;

  constructor(name, TMPDIR) {
    this.name = name;
    // TABLEMESH_PEERS and its kin would point the demo at a real cluster.
    const env = Object.fromEntries(Object.entries(process.env).filter(([variable]) => !/^TABLEMESH_/i.test(variable)));
    this.#child = fork(new URL('./child.js', import.meta.url), { env: { ...env, TMPDIR }, serialization: 'advanced' });
    this.#exited = new Promise((resolve) => {
      this.#child.on('exit', (code, signal) => resolve(signal ?? `exit code ${code}`));
      this.#child.on('error', (error) => resolve(error.message));
    });
  }

  get pid() {
    return this.#child.pid;
  }

  async call(command, ...args) {
    let timer;
    const { result, error } = await new Promise((resolve) => {
      timer = setTimeout(resolve, ANSWER_TIMEOUT_MS, { error: `no answer in ${ANSWER_TIMEOUT_MS / 1000} s.` });
      this.#exited.then((how) => resolve({ error: `its process ended (${how}).` }));
      this.#child.once('message', resolve);
      this.#child.send({ command, args }, () => {}); // a send fails only if the process has ended
    }).finally(() => clearTimeout(timer));
    if (error !== undefined) throw new Error(`Node ${this.name} failed at "${command}": ${error}`);
    return result;
  }

  async close() {
    await this.call('close');
    await this.kill();
  }

  async kill() {
    this.#child.kill('SIGKILL');
    await this.#exited;
  }
}
