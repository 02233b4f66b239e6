import type { Reply, Request, RequestName } from '../admin/protocol.js';
import { codeOf, TablemeshError } from '../base/error.js';
import type { Source } from '../dashboard/source.js';
import { Visit } from './client.js';
import type { CommonFlags } from './flags.js';

const ANSWER_MS = 5000;
/** Each member numbers its jobs from 1. Those of each visit are moved up by this, so that none is taken for another's. */
const JOBS_A_VISIT = 2 ** 32;

/** A visit that outlasts its member: it goes on with another, or with the same once that is back. */
export class LastingVisit implements Source {
  readonly cluster: string;
  member: string;
  readonly #flags: CommonFlags;
  #visit: Promise<Visit> | undefined;
  #firstJob = 0;
  /** Of the members, when they were last listed. */
  #addresses: string[] = [];

  constructor(first: Visit, flags: CommonFlags) {
    this.cluster = first.cluster;
    this.member = first.member;
    this.#flags = { ...flags, timeout: Math.min(flags.timeout, ANSWER_MS) };
    this.#visit = Promise.resolve(first);
  }

  async ask<Name extends RequestName>(name: Name, request: Request<Name>, member?: string): Promise<Reply<Name>> {
    if (name !== 'overview') return this.#askOnce(name, request, member);
    // One member that is gone is not yet a cluster that is lost.
    const hadMember = this.#visit !== undefined;
    const overview = await this.#askOnce('overview', {}).catch((error) => {
      if (!hadMember || codeOf(error) !== 'NODE_DOWN') throw error;
      return this.#askOnce('overview', {});
    });
    this.#addresses = overview.members.flatMap(({ address }) => address ?? []);
    return overview as Reply<Name>;
  }

  async #askOnce<Name extends RequestName>(name: Name, request: Request<Name>, member?: string): Promise<Reply<Name>> {
    this.#visit ??= Visit.open(this.#flags, this.#addresses);
    const [opening, firstJob] = [this.#visit, this.#firstJob];
    let visit: Visit | undefined;
    try {
      visit = await opening;
      this.member = visit.member;
      const { job } = request as { job?: number };
      if ((member ?? visit.member) !== visit.member || (job ?? Infinity) < firstJob)
        throw new TablemeshError('NOT_FOUND', 'The member whose rows these were is gone. Start from the first page.');
      const reply = await visit.ask(name, job ? { ...request, job: job - firstJob } : request, this.#flags.timeout);
      return 'job' in reply ? { ...reply, job: reply.job + firstJob } : reply;
    } catch (error) {
      if (visit && !['NODE_DOWN', 'TIMEOUT', 'PROTOCOL_MISMATCH'].includes(codeOf(error) ?? '')) throw error;
      if (this.#visit === opening) {
        this.#visit = undefined;
        this.#firstJob += JOBS_A_VISIT;
        visit?.close();
      }
      if (!visit || codeOf(error) === 'PROTOCOL_MISMATCH') throw error;
      throw new TablemeshError('NODE_DOWN', `The member ${visit.member} does not answer.`);
    }
  }
}
