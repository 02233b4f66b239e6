import { createNode, type Input, type NodeEvents, type Timings } from 'tablemesh';
import { etcdCoordinator } from 'tablemesh/etcd';
import { RateLimitStore } from 'tablemesh/express-rate-limit';
import { type SessionPattern, SessionStore } from 'tablemesh/express-session';
import { natsTransport } from 'tablemesh/nats';
import { type Coordinator, Tasks } from 'tablemesh/tasks';
import type { RequiredNode } from './required.cjs';

export const node = createNode({ transport: natsTransport({ servers: '127.0.0.1:1' }) });
export const required: RequiredNode = node;
export const coordinator: Coordinator = etcdCoordinator({ hosts: '127.0.0.1:1' });

export const syncs: Timings = node.stats().syncs;
export const event: keyof NodeEvents = 'nodeup';
export const put = <Value>(value: Input<Value>) => node.table<Value>('t').set('k', value);
export const logOut = (pattern: SessionPattern<object>) => new SessionStore({ node }).destroyWhere(pattern);
export const hit = () => new RateLimitStore({ node }).increment('client');

// @ts-expect-error It was not called.
createNode({ transport: natsTransport });
// @ts-expect-error It was not called.
new Tasks(node, { coordinator: etcdCoordinator });
