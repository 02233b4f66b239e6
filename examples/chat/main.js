// Runs app.js as three processes behind a round-robin balancer, with no other server: node examples/chat/main.js
import { runThree } from '../three-processes.js';

const url = await runThree(new URL('app.js', import.meta.url));
console.log(`Open ${url}, in two browsers if you like. Chat, kill one of the three processes and go on.`);
