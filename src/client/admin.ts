import type { Reply, Request, RequestName } from '../admin/protocol.js';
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

  ask<Name extends RequestName>(name: Name, request: Request<Name>): Promise<Reply<Name>> {
    return this.send(name, request);
  }

  protected send<Name extends RequestName>(
    name: Name,
    request: Request<Name>,
    timeoutMs?: number,
  ): Promise<Reply<Name>> {
    return this.connection.result('ask', [name, request], { timeoutMs });
  }
}
