// Runs app.js as three processes behind a round-robin balancer: node examples/login/main.js
import { runThree } from '../three-processes.js';

const url = await runThree(new URL('app.js', import.meta.url));
console.log(`Open ${url}, log in, kill one of the three processes and reload.`);
