import { describe, expect, test, vi } from 'vitest';
import { hostOf } from '../../support/inside.js';
import { openNode } from '../../support/nodes.js';
import { dataOf, FRAMEWORKS, STORES } from './apps.js';

// Real stalls are in test/system/sessions/faults.test.js.

/** The next call that asks is told that the copy is not current, until the function that this returns is called. */
function fallBehind(node) {
  let catchUp;
  const behind = new Promise((resolve) => {
    catchUp = resolve;
  });
  vi.spyOn(hostOf(node).waits, 'current').mockReturnValueOnce(behind);
  return catchUp;
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  async function start() {
    const node = openNode();
    const [store, other] = [new STORES[framework]({ node }), new STORES[framework]({ node })];
    await store.set('id', { user: 'ann' });
    await other.length();
    return { node, store, other };
  }

  test.each([
    ['get', (store) => store.get('id').then(Boolean), false],
    ['all', (store) => store.all(), []],
    ['ids', (store) => store.ids(), []],
    ['length', (store) => store.length(), 0],
    ['destroyWhere', (store) => store.destroyWhere({ user: 'ann' }), 0],
  ])('%s, on a store that has answered before, waits for the logout that its node missed', async (_, call, result) => {
    const { node, store, other } = await start();
    const catchUp = fallBehind(node);
    const answer = call(store);
    await other.length();
    await other.destroy('id');
    catchUp();
    expect(await answer).toEqual(result);
  });

  test('a save waits for the change of user that its node missed', async () => {
    const { node, store, other } = await start();
    const session = await store.get('id');
    const catchUp = fallBehind(node);
    const saving = store.set('id', Object.assign(session, { mfa: true }));
    await other.set('id', Object.assign(await other.get('id'), { user: 'bob' }));
    catchUp();
    await saving;
    expect(dataOf(await store.get('id'))).toEqual({ user: 'bob' });
  });

  test("a request's second save does not overtake its first, which waits", async () => {
    const { node, store } = await start();
    const session = await store.get('id');
    const catchUp = fallBehind(node);
    const saves = [1, 2].map((step) => store.set('id', Object.assign(session, { step })));
    catchUp();
    await Promise.all(saves);
    expect(dataOf(await store.get('id'))).toEqual({ user: 'ann', step: 2 });
  });
});
