import type { Reply, Request, RequestName } from '../admin/protocol.js';
import { TablemeshError } from '../base/error.js';
import type { Connection } from './connection.js';

/** An operator's requests, for the command line and the dashboard. */
export class Admin {
  readonly cluster: string;
  protected readonly connection: Connection;

  constructor(connection: Connection) {
    this.cluster = connection.setup.cluster;
    this.connection = connection;
  }

  /** The name of the member that answers. */
  get member(): string {
    return this.connection.member.name;
  }

  /** `member` is the one whose earlier answer the request goes on from. */
  async ask<Name extends RequestName>(name: Name, request: Request<Name>, member?: string): Promise<Reply<Name>> {
    const reply = await this.send(name, request);
    if ((member ?? this.member) === this.member) return reply;
    throw new TablemeshError('NOT_FOUND', 'The member whose rows these were is gone. Start from the first page.');
  }

  protected send<Name extends RequestName>(
    name: Name,
    request: Request<Name>,
    timeoutMs?: number,
  ): Promise<Reply<Name>> {
    return this.connection.result('ask', [name, request], { timeoutMs });
  }
}
