import { nameLabel } from '../../base/labels.js';
import { RESERVED_LIVE } from '../../base/limits.js';
import type { Registration } from '../../services/beacon.js';
import type { Owner } from '../../services/live-rows.js';
import type { ServiceInstance } from '../../services/registry/index.js';
import type { ListDefinition } from './definition.js';

export const BEACON: ListDefinition = {
  tables: [`${RESERVED_LIVE}beacon`],
  columns: ['Role', 'Member', 'State', 'Needs', 'Waits for'],
  lines(rows: (Registration & Owner)[], owners) {
    const offered = new Set(rows.filter(({ nodeId }) => owners.of(nodeId)).map(({ resource }) => resource));
    return rows
      .filter((row) => owners.isCurrent(row))
      .map(({ resource, node, nodeId, requirements = [] }) => {
        const lacking = requirements.filter((role) => !offered.has(role));
        const state = owners.absence(nodeId) ?? (lacking.length > 0 ? 'waiting' : 'online');
        return [
          nameLabel(resource),
          nameLabel(node),
          state,
          requirements.map(nameLabel).join(', '),
          lacking.map(nameLabel).join(', '),
        ];
      });
  },
};

export const SERVICES: ListDefinition = {
  tables: [`${RESERVED_LIVE}services`],
  columns: ['Service', 'Member', 'State', 'Capabilities'],
  lines: (rows: (ServiceInstance & Owner)[], owners) =>
    rows
      .filter((row) => owners.isCurrent(row))
      .map(({ name, node, nodeId, healthy, capabilities }) => [
        nameLabel(name),
        nameLabel(node),
        owners.absence(nodeId) ?? (healthy ? 'healthy' : 'unhealthy'),
        capabilities.map(nameLabel).join(', '),
      ]),
};
