import { TablemeshError } from '../base/error.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import { LEASE_MS } from './protocol.js';

/** What a member keeps between one client's requests. */
export interface Job {
  close(): void;
}

const MAX_JOBS = 64;

/** The jobs of all clients. They end when their client leaves, or falls silent. */
export class Jobs {
  readonly #runtime: Runtime;
  readonly #jobs = new Map<number, { client: string; job: Job }>();
  readonly #leases = new Map<string, Cancel>();
  /** From a number of its own, so that a client which has moved names no job of its next member. */
  #lastId: number;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
    this.#lastId = runtime.randomId() % 2 ** 48;
  }

  get all(): Job[] {
    return Array.from(this.#jobs.values(), ({ job }) => job);
  }

  add(client: string, start: () => Job): number {
    if (this.#jobs.size >= MAX_JOBS)
      throw new TablemeshError('LIMIT_EXCEEDED', `The member runs ${MAX_JOBS} commands already. Try again later.`);
    this.#jobs.set(++this.#lastId, { client, job: start() });
    this.#lease(client);
    return this.#lastId;
  }

  get<Kind extends Job>(client: string, id: number, kind: new (...args: never[]) => Kind): Kind {
    const found = this.#jobs.get(id);
    if (found?.client === client && found.job instanceof kind) return found.job;
    throw new TablemeshError('NOT_FOUND', 'The member no longer keeps the work of this command. Run it again.');
  }

  end(id: number): void {
    this.#jobs.get(id)?.job.close();
    this.#jobs.delete(id);
  }

  renew(client: string): void {
    if (this.#leases.has(client)) this.#lease(client);
  }

  leave(leaving: string): void {
    this.#leases.get(leaving)?.();
    this.#leases.delete(leaving);
    for (const [id, { client }] of this.#jobs) if (client === leaving) this.end(id);
  }

  close(): void {
    for (const client of this.#leases.keys()) this.leave(client);
  }

  #lease(client: string): void {
    this.#leases.get(client)?.();
    this.#leases.set(
      client,
      this.#runtime.after(LEASE_MS, () => this.leave(client)),
    );
  }
}
