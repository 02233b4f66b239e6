// What all scenes share: the players' points, and who is where.
import type { TablemeshNode } from 'tablemesh';
import { Atomic } from 'tablemesh/atomic';
import { z } from 'zod';

const Player = z.object({ id: z.string().min(1), points: z.int() });
const Presence = z.object({ id: Player.shape.id, scene: z.string(), pos: z.object({ zone: z.int() }) });

export function openWorld(node: TablemeshNode) {
  const atomic = new Atomic(node);
  const players = node.table('players', { key: 'id', schema: Player, indexes: [{ field: 'points', ordered: true }] });
  const online = node.table('online', { key: 'id', schema: Presence, indexes: ['pos.zone'] });
  return {
    online,
    /** The row ends with this scene, however that ends. Entering on another scene hands it to that one. */
    async enter(id: string, zone: number) {
      online.insert({ id, scene: node.name, pos: { zone } }, { ephemeral: true });
      await node.flush();
      return online.get(id);
    },
    /** Atomic, since two scenes may give one player points at the same moment. */
    async score(id: string, points: number) {
      const player = await atomic.update(players, id, (old) => ({ id, points: (old?.points ?? 0) + points }));
      return { ...player, rank: players.rank(id, { by: 'points', reverse: true }) };
    },
    top: () => players.range({ by: 'points', reverse: true, limit: 10 }),
    inZone: (zone: number) => online.match({ 'pos.zone': zone }),
  };
}
