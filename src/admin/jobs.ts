import { TablemeshError } from '../base/error.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import { LEASE_MS } from './protocol.js';

/** What a member keeps between one visitor's requests. */
export interface Job {
  close(): void;
}

const MAX_JOBS = 64;

/** The jobs of all visitors. They end when their visitor leaves, or falls silent. */
export class Jobs {
  readonly #runtime: Runtime;
  readonly #jobs = new Map<number, { visitor: string; job: Job }>();
  readonly #leases = new Map<string, Cancel>();
  #lastId = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  get all(): Job[] {
    return Array.from(this.#jobs.values(), ({ job }) => job);
  }

  add(visitor: string, start: () => Job): number {
    if (this.#jobs.size >= MAX_JOBS)
      throw new TablemeshError('LIMIT_EXCEEDED', `The member runs ${MAX_JOBS} commands already. Try again later.`);
    this.#jobs.set(++this.#lastId, { visitor, job: start() });
    this.#lease(visitor);
    return this.#lastId;
  }

  get<Kind extends Job>(visitor: string, id: number, kind: new (...args: never[]) => Kind): Kind {
    const found = this.#jobs.get(id);
    if (found?.visitor === visitor && found.job instanceof kind) return found.job;
    throw new TablemeshError('NOT_FOUND', 'The member no longer keeps the work of this command. Run it again.');
  }

  end(id: number): void {
    this.#jobs.get(id)?.job.close();
    this.#jobs.delete(id);
  }

  renew(visitor: string): void {
    if (this.#leases.has(visitor)) this.#lease(visitor);
  }

  leave(leaving: string): void {
    this.#leases.get(leaving)?.();
    this.#leases.delete(leaving);
    for (const [id, { visitor }] of this.#jobs) if (visitor === leaving) this.end(id);
  }

  close(): void {
    for (const visitor of this.#leases.keys()) this.leave(visitor);
  }

  #lease(visitor: string): void {
    this.#leases.get(visitor)?.();
    this.#leases.set(
      visitor,
      this.#runtime.after(LEASE_MS, () => this.leave(visitor)),
    );
  }
}
