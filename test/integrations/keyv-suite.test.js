import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import { Keyv } from 'keyv';
import { createNode } from 'tablemesh';
import { KeyvStore } from 'tablemesh/keyv';
import * as vitest from 'vitest';
import { recordingLogger, SECRET } from '../support/nodes.js';

const options = { secret: SECRET, listen: '127.0.0.1:0', logger: recordingLogger() };
const peer = createNode(options);
await peer.ready();
const node = createNode({ ...options, peers: [peer.address] });
vitest.afterAll(() => Promise.all([node.close(), peer.close()]));
await node.ready();

const store = () => new KeyvStore({ node });
keyvTestSuite(vitest, Keyv, store);
keyvIteratorTests(vitest, Keyv, store);
