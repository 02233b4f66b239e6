import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import { Keyv } from 'keyv';
import { createNode } from 'tablemesh';
import { connect } from 'tablemesh/client';
import { KeyvStore } from 'tablemesh/keyv';
import * as vitest from 'vitest';
import { recordingLogger, SECRET } from '../support/nodes.js';

const options = { secret: SECRET, listen: '127.0.0.1:0', logger: recordingLogger() };
const peer = createNode(options);
await peer.ready();
const node = createNode({ ...options, peers: [peer.address] });
await node.ready();
const client = await connect({ secret: SECRET, peers: [node.address] });
vitest.afterAll(() => Promise.all([client.close(), node.close(), peer.close()]));

vitest.describe.each(Object.entries({ node, client }))('on a %s', (_, given) => {
  const store = () => new KeyvStore({ node: given });
  keyvTestSuite(vitest, Keyv, store);
  keyvIteratorTests(vitest, Keyv, store);
});
