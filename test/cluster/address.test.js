import { expect, test } from 'vitest';
import { parseAddress, reachableAddress } from '../../dist/cluster/address.js';

test.each([
  ['db-1.local:4370', { host: 'db-1.local', port: 4370 }],
  ['[::1]:0', { host: '::1', port: 0 }],
  ['::1:4370', undefined],
  ['[host]:4370', undefined],
  ['host:65536', undefined],
  ['ws://host:4370', undefined],
  ['host', undefined],
])('%s is parsed as %j', (address, parsed) => {
  expect(parseAddress(address)).toEqual(parsed);
});

test.each([
  ['0.0.0.0:1', '10.0.0.5', '10.0.0.5:1'],
  ['[::]:1', '::ffff:10.0.0.5', '10.0.0.5:1'],
  ['[::]:1', 'fd00::5', '[fd00::5]:1'],
  ['127.0.0.1:1', '10.0.0.5', '10.0.0.5:1'],
  ['127.0.0.2:1', '127.0.0.1', '127.0.0.2:1'],
  ['10.0.0.7:1', '10.0.0.5', '10.0.0.7:1'],
])('%s, heard from %s, is dialled as %s', (address, seenOn, dialled) => {
  expect(reachableAddress(address, seenOn)).toBe(dialled);
});
