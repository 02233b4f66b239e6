import { atomic, durable, failover, transactions } from './atomic.js';
import { bulk, catchUp } from './bulk.js';
import { channels } from './channels.js';
import { client } from './client.js';
import { commands } from './commands.js';
import { counts } from './counts.js';
import { growth, match } from './growth.js';
import { keyv } from './keyv.js';
import { giveBack, oneKey } from './leaving.js';
import { local, metrics } from './local.js';
import { churn, memory } from './memory.js';
import { nodes } from './nodes.js';
import { ordered } from './ordered.js';
import { pauses } from './pauses.js';
import { rateLimit } from './rate-limit.js';
import { acked, replication, values } from './replication.js';
import { sessions } from './sessions.js';
import { socketIo } from './socket.io.js';
import { varied } from './varied.js';

/**
 * A suite has a `title`, its `rows` at each size, its `peers`, its `measures` (lower is better, unless `higher`), its
 * `targets` (see report/verdicts.js), and `run`, which calls `compare` for each case. `quick` ones run by default.
 */
export const SUITES = {
  local,
  replication,
  acked,
  bulk,
  'catch-up': catchUp,
  pauses,
  sessions,
  keyv,
  client,
  commands,
  atomic,
  transactions,
  durable,
  failover,
  'rate-limit': rateLimit,
  'socket.io': socketIo,
  varied,
  growth,
  match,
  ordered,
  counts,
  values,
  nodes,
  channels,
  metrics,
  memory,
  churn,
  'give-back': giveBack,
  'one-key': oneKey,
};
