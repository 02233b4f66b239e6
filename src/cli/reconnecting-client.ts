import type { Reply, Request, RequestName } from '../admin/protocol.js';
import { codeOf, TablemeshError } from '../base/error.js';
import type { AdminClient } from '../dashboard/admin-client.js';
import { Client } from './client.js';
import type { CommonFlags } from './flags.js';

const ANSWER_MS = 5000;
/** Each member numbers its jobs from 1. Each new client adds this to them, so that no two jobs share a number. */
const JOBS_PER_CLIENT = 2 ** 32;

/** A client that outlasts its member: it goes on with another, or with the same once that is back. */
export class ReconnectingClient implements AdminClient {
  readonly cluster: string;
  member: string;
  readonly #flags: CommonFlags;
  #client: Promise<Client> | undefined;
  #firstJob = 0;
  /** Of the members, when they were last listed. */
  #addresses: string[] = [];

  constructor(first: Client, flags: CommonFlags) {
    this.cluster = first.cluster;
    this.member = first.member;
    this.#flags = { ...flags, timeout: Math.min(flags.timeout, ANSWER_MS) };
    this.#client = Promise.resolve(first);
  }

  async ask<Name extends RequestName>(name: Name, request: Request<Name>, member?: string): Promise<Reply<Name>> {
    if (name !== 'overview') return this.#askOnce(name, request, member);
    // One member that is gone is not yet a cluster that is lost.
    const hadMember = this.#client !== undefined;
    const overview = await this.#askOnce('overview', {}).catch((error) => {
      if (!hadMember || codeOf(error) !== 'NODE_DOWN') throw error;
      return this.#askOnce('overview', {});
    });
    this.#addresses = overview.members.flatMap(({ address }) => address ?? []);
    return overview as Reply<Name>;
  }

  async #askOnce<Name extends RequestName>(name: Name, request: Request<Name>, member?: string): Promise<Reply<Name>> {
    this.#client ??= Client.open(this.#flags, this.#addresses);
    const [opening, firstJob] = [this.#client, this.#firstJob];
    let client: Client | undefined;
    try {
      client = await opening;
      this.member = client.member;
      const { job } = request as { job?: number };
      if ((member ?? client.member) !== client.member || (job ?? Infinity) < firstJob)
        throw new TablemeshError('NOT_FOUND', 'The member whose rows these were is gone. Start from the first page.');
      const reply = await client.ask(name, job ? { ...request, job: job - firstJob } : request, this.#flags.timeout);
      return 'job' in reply ? { ...reply, job: reply.job + firstJob } : reply;
    } catch (error) {
      if (client && !['NODE_DOWN', 'TIMEOUT', 'PROTOCOL_MISMATCH'].includes(codeOf(error) ?? '')) throw error;
      if (this.#client === opening) {
        this.#client = undefined;
        this.#firstJob += JOBS_PER_CLIENT;
        client?.close();
      }
      if (!client || codeOf(error) === 'PROTOCOL_MISMATCH') throw error;
      throw new TablemeshError('NODE_DOWN', `The member ${client.member} does not answer.`);
    }
  }
}
