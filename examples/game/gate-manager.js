// Admits players, and records the gate of each in a table, where any other manager finds it.
import { joinAs } from './server.js';

await joinAs('gate_manager', {
  answer({ player }, { node, from }) {
    const gates = node.table('gates');
    gates.set(player, from, { ttlMs: 3_600_000 });
    return { manager: node.name, playersOnline: gates.size };
  },
});
