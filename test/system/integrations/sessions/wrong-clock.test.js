import { describe, expect, test } from 'vitest';
import { startProcess } from '../../../cluster/started-process.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, startApp } from '../../../integrations/sessions/apps.js';
import { Browser } from '../../../integrations/sessions/browser.js';
import { startNode } from '../../../support/nodes.js';

/** How long each session has left, and what its stored cookie says of that, on a node whose clock is right. */
async function lifetimes({ node, load }) {
  const { SessionStore } = await load('tablemesh/express-session');
  const rows = node[Symbol.for('tablemesh.host')].tables.merging('sessions', 'tablemesh:sessions');
  const sessions = await new SessionStore({ node }).all();
  return sessions.flatMap(({ id, cookie, _expire }) =>
    [rows.expiresAt(id), _expire ?? Date.parse(cookie.expires)].map((at) => at - Date.now()),
  );
}

function about(ms) {
  return expect.toSatisfy((leftMs) => leftMs > ms - 30_000 && leftMs < ms + 65_000);
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  test.each([
    ['1970', 1000 - Date.now()],
    ['five years ahead', 5 * 365 * 24 * HOUR],
  ])('on a node whose clock says %s, sessions last as long as was asked', async (_, skewMs) => {
    const right = await startProcess();
    const app = await startApp(framework, await startNode({ peers: [right.address] }));
    const [before, after] = [new Browser(), new Browser()];
    await app.set(before, { user: 'ann' });
    movableClock()(skewMs);

    expect(await app.read(before)).toEqual({ user: 'ann' });
    await app.set(before, { cart: 1 });
    await app.set(after, { user: 'bob' });
    expect(await app.read(after)).toEqual({ user: 'bob' });
    expect(await right.run(lifetimes)).toEqual(Array(4).fill(about(HOUR)));

    await app.run(before, ({ setMaxAge }) => setMaxAge(5 * MINUTE));
    await app.logOut(after);
    expect(await right.run(lifetimes)).toEqual(Array(2).fill(about(5 * MINUTE)));
    expect(await app.read(before)).toEqual({ user: 'ann', cart: 1 });
  });
});
