import { expect, test } from 'vitest';
import { SessionRows } from '../../../dist/tables/sessions/rows.js';
import { runJson } from '../../cli/command.js';
import { hostOf } from '../../support/inside.js';
import { startNetwork } from '../../support/network.js';

const MONTH = 30 * 86_400_000;

test('a session that was cut beside a concurrent save is written out with the lifetime that it has', async () => {
  const { nodes, cut, heal } = await startNetwork(2);
  const [a, b] = nodes.map((node) => new SessionRows(hostOf(node).tables.merging('sessions', 'logins')));
  const fields = (more) => new Map(Object.entries({ user: '"ann"', ...more }));
  a.save('id', fields(), undefined, Date.now() + MONTH);
  await nodes[0].flush();

  cut(nodes[0]);
  const endsAt = Date.now() + 600_000;
  a.save('id', fields({ cookie: '{}' }), a.read('id'), endsAt, { cutUntil: Date.now() + MONTH });
  b.save('id', fields({ cart: '1' }), b.read('id'), Date.now() + MONTH);
  await heal();
  await nodes[0].catchUp();

  expect(await runJson(nodes[0], ['scan', 'logins'])).toMatchObject([{ key: 'id', expiresAt: endsAt }]);
});
