import type { Reply, Request, RequestName } from '../admin/protocol.js';

/** How the dashboard asks the cluster: through its own node, or through a client. */
export interface AdminClient {
  readonly cluster: string;
  /** The member that answers. */
  readonly member: string;
  ask<Name extends RequestName>(name: Name, request: Request<Name>): Promise<Reply<Name>>;
  /** Renews a lease of that member's dashboard: behind a load balancer, another process may hold the stream. */
  renew?(member: string, id: string, scope: string): Promise<boolean>;
}
