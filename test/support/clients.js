import { connect } from 'tablemesh/client';
import { onTestFinished } from 'vitest';
import { recordingLogger, SECRET } from './nodes.js';

/** A silent client of a node, or of an address, that is closed when the test ends. */
export async function openClient(member, options) {
  const peers = [member].flat().map((one) => one.address ?? one);
  const client = await connect({ secret: SECRET, peers, logger: recordingLogger(), env: false, ...options });
  onTestFinished(() => client.close());
  return client;
}

/** For a test that has to drive what no public call shows. */
export function connectionOf(client) {
  return client[Symbol.for('tablemesh.clientHost')].connection;
}

export async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}
