import { expect, test } from 'vitest';
import { rejection, saying } from '../../codec/refusals.js';
import { openNode, startCluster } from '../../support/nodes.js';
import { installLibraries } from './libraries.js';

const { model, Schema } = (await installLibraries()).require('mongoose');
const fields = { name: String, since: Date, orders: [{ total: Schema.Types.Decimal128 }] };
const User = model('User', new Schema(fields, { autoCreate: false, autoIndex: false }));
const ann = new User({ name: 'Ann', since: new Date(0), orders: [{ total: '9.50' }] });
const FORMS = [
  ['a document', () => ann],
  ['its toObject()', () => ann.toObject()],
];

test.each(FORMS)('a cache with json takes %s from set and from a loader', async (_, load) => {
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => node.cache('users', { json: true }));
  const stored = {
    _id: ann.id,
    name: 'Ann',
    since: '1970-01-01T00:00:00.000Z',
    orders: [{ _id: ann.orders[0].id, total: { $numberDecimal: '9.50' } }],
  };
  expect(await a.set('set', load()).fetch('loaded', async () => load())).toStrictEqual(stored);
  await nodes[0].flush();
  expect([b.get('set'), b.get('loaded')]).toStrictEqual([stored, stored]);
});

test.each(FORMS)('a cache without json refuses %s, and names the option', async (_, load) => {
  const error = await rejection(openNode().cache('users').fetch('ann', load));
  expect(error).toMatchObject(saying('INVALID_VALUE', /an instance of .*\{ json: true \}/));
});
