// Each node stretches its secret as it starts, which takes more CPU than most tests do. A worker's nodes share a secret,
// so it computes each key once. The keys are the real ones, and child processes compute their own.
import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';

const { scrypt } = crypto;
/** The real one, whatever timers a test fakes. */
const { setImmediate } = globalThis;
const keys = new Map();

function rememberedScrypt(...args) {
  const done = args.pop();
  const id = JSON.stringify(args);
  if (keys.has(id)) return void setImmediate(done, null, Buffer.from(keys.get(id)));
  scrypt(...args, (error, key) => {
    if (!error) keys.set(id, Buffer.from(key));
    done(error, key);
  });
}

// Vitest runs this before each file of a worker.
if (scrypt.name !== rememberedScrypt.name) {
  crypto.scrypt = rememberedScrypt;
  syncBuiltinESMExports();
}
