// Keeps the players' profiles.
import { Services } from 'tablemesh/services';
import { joinAs } from './server.js';

const { node, ask } = await joinAs('data_service', { requirements: ['data_contact'] });
const profiles = node.table('profiles', { key: 'player' });

await new Services(node).register('login', async ({ player }) => {
  const first = profiles.get(player) ?? (await ask('data_contact', { player }));
  return profiles.update(player, (profile = first) => ({ ...profile, logins: profile.logins + 1 }));
});
console.log(`${node.name} serves logins`);
