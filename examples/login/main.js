// Runs app.js as three processes behind a round-robin balancer: node examples/login/main.js
// With --clients they hold nothing, and three `tablemesh serve` members hold the sessions.
import { runThree, secrets } from '../three-processes.js';
import { runMembers } from './members.js';

const app = new URL('app.js', import.meta.url);
if (process.argv.includes('--clients')) {
  const url = await runThree(app, { ROLE: 'client', TABLEMESH_PEERS: await runMembers(secrets) });
  console.log(`Open ${url}, log in, kill a member and reload. It is started again a second later.`);
} else {
  console.log(`Open ${await runThree(app)}, log in, kill one of the three processes and reload.`);
}
