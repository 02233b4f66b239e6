// Tells the data services what a new player begins with.
import { joinAs } from './server.js';

await joinAs('data_contact', { answer: ({ player }) => ({ player, gold: 100, logins: 0 }) });
