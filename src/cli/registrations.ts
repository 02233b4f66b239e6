import { selectRows, valuesAt } from '../admin/downloads.js';
import type { ClusterStatus } from '../admin/protocol.js';
import { codeOf } from '../base/error.js';
import { RESERVED_LIVE } from '../base/limits.js';
import { fieldOf } from '../tables/pattern.js';
import type { Client } from './client.js';

/** A node's role, as it told the beacon. */
export interface Registration {
  node: string;
  resource: string;
  requirements: string[];
  status: 'online' | 'offline';
}

/** By role. It reads the beacon's table, so the member need not have opened a `Beacon`. */
export async function registrationsOf(client: Client, { members }: ClusterStatus): Promise<Registration[]> {
  const online = members.filter(({ status }) => status === 'online');
  const values = valuesAt(Date.now());
  const found: Registration[] = [];
  try {
    for await (const rows of selectRows(client, { tables: [`${RESERVED_LIVE}beacon`] })) {
      for (const value of rows.map((row) => values.valueOf(row))) {
        const node = String(fieldOf(value, 'node'));
        const running = online.some(({ id }) => id === fieldOf(value, 'nodeId'));
        if (!running && online.some(({ name }) => name === node)) continue; // of a run that a restart has replaced
        const requirements = [fieldOf(value, 'requirements') ?? []].flat().map(String);
        found.push({
          node,
          resource: String(fieldOf(value, 'resource')),
          requirements,
          status: running ? 'online' : 'offline',
        });
      }
    }
  } catch (error) {
    if (codeOf(error) !== 'NOT_FOUND') throw error;
  }
  return found.sort(
    (one, other) => one.resource.localeCompare(other.resource, 'en') || one.node.localeCompare(other.node, 'en'),
  );
}
