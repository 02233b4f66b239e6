import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Browser } from '../../integrations/sessions/browser.js';
import { FRAMEWORKS } from '../../integrations/sessions/listeners.js';
import { Random } from '../../simulator/random.js';
import { freePort } from '../../support/network.js';
import { eventually, SECRET, scratchFolder } from '../../support/nodes.js';
import { redisStore, startRedis } from './redis.js';
import { serve } from './server.js';

// The same apps on connect-redis and on three processes get the same random requests, while the processes stall, exit
// and return from old folders. FAULT_SEEDS=N plays the first N seeds, and FAULT_SEED=N that one.

const { FAULT_SEED, FAULT_SEEDS = 1 } = process.env;
const SEEDS = FAULT_SEED ? [Number(FAULT_SEED)] : Array.from({ length: Number(FAULT_SEEDS) }, (_, at) => at + 1);
const DOWN_AFTER_MS = 2000;
/** Lets the requests to a process that cannot answer yet reach it. They must get the same answers if they are late. */
const HEAD_START_MS = 100;

class Server {
  #options;
  #child;
  #ended;

  constructor(options) {
    this.#options = options;
    this.name = options.name;
    onTestFinished(() => this.stop('SIGKILL'));
  }

  /** Resolves when it listens, which is before its node is ready. */
  async start() {
    this.#child = fork(new URL('server.js', import.meta.url), [JSON.stringify(this.#options)], { execArgv: [] });
    this.#ended = once(this.#child, 'exit');
    this.urls = await this.#message();
  }

  async #message() {
    const ended = this.#ended.then(() => Promise.reject(new Error(`${this.name} has ended.`)));
    return (await Promise.race([once(this.#child, 'message'), ended]))[0];
  }

  async online() {
    this.#child.send('ready');
    return (await this.#message()).filter(({ status }) => status === 'online').length;
  }

  signal(name) {
    this.#child.kill(name);
  }

  /** By `'close'`, `'exit'` or `'SIGKILL'`. */
  stop(way) {
    if (way === 'SIGKILL') this.#child?.kill(way);
    else this.#child.send(way);
    return this.#ended;
  }
}

/** Sends each request to both sides. A visitor is one browser on either. */
class Play {
  story = [];
  visitors = [];
  outcomes = new Set();

  constructor(seed, theirs) {
    Object.assign(this, { seed, theirs, random: new Random(seed) });
  }

  async request(server, { framework, browsers, number }, path) {
    this.story.push(`${framework} visitor ${number} on ${server.name}: ${path}`);
    const [expected, answer] = await Promise.all(
      [this.theirs, server].map(({ urls }, at) => browsers[at].send(`${urls[framework]}/${path}`)),
    );
    const parsed = ({ status, text }) => ({ status, body: status === 200 ? JSON.parse(text) : text });
    const where = `Seed ${this.seed}, ${framework} visitor ${number} on ${server.name}, after:\n${this.story.join('\n')}\n`;
    expect(parsed(answer), where).toEqual(parsed(expected));
    this.outcomes.add(`${expected.status} ${expected.text.includes('user')}`);
  }

  async logIn(servers, framework) {
    const visitor = { framework, browsers: [new Browser(), new Browser()], number: this.visitors.length };
    this.visitors.push(visitor);
    await this.request(this.random.pick(servers), visitor, `login/user-${visitor.number}`);
    return visitor;
  }

  async wander(servers, steps) {
    const { random } = this;
    for (let step = 0; step < steps; step++) {
      const path = random.pick(['read', 'count', 'count', `set/cart/${random.below(3)}`, 'remove/cart', 'login/again']);
      await this.request(random.pick(servers), random.pick(this.visitors.slice(-9)), path);
    }
  }

  /** Logs users in on `all`. Returns a function that logs some of them out on `others`, and revokes a right of the rest. */
  async prepare(all, others) {
    const pairs = [];
    for (const name of FRAMEWORKS) pairs.push([await this.logIn(all, name), await this.logIn(all, name)]);
    await this.wander(all, 10);
    return async () => {
      await this.wander(others, 5);
      for (const [leaving, demoted] of pairs) {
        await this.request(this.random.pick(others), thief(leaving), 'logout');
        await this.request(this.random.pick(others), demoted, 'remove/admin');
      }
      await this.logIn(others, this.random.pick(FRAMEWORKS));
    };
  }

  /** Asks `server` for every session at once, and `meanwhile` lets it answer. */
  async ask(server, meanwhile) {
    const reads = this.visitors.map((visitor) => this.request(server, thief(visitor), 'read'));
    await Promise.all([...reads, setTimeout(HEAD_START_MS).then(meanwhile)]);
  }
}

/** Has the visitor's cookies, and leaves them with the visitor whatever it is told. */
function thief(visitor) {
  return { ...visitor, browsers: visitor.browsers.map((browser) => browser.copy()) };
}

const stall = (ms) => async (play, victim, _others, change) => {
  victim.signal('SIGSTOP');
  await setTimeout(play.random.pick([0, ms]));
  await Promise.all([change(), setTimeout(ms)]);
  await play.ask(victim, () => victim.signal('SIGCONT'));
};

const exit = (way) => async (play, victim, others, change) => {
  // Its last answer is of a write, which must outlive it.
  await play.request(victim, play.visitors.at(-1), 'count');
  await victim.stop(way);
  await play.ask(others[0]);
  await change();
  await victim.start();
  await play.ask(victim);
};

async function oldFolder(play, victim, others, change) {
  const stop = (server) => {
    const way = play.random.pick(['close', 'exit', 'SIGKILL']);
    play.story.push(`${way} ${server.name}`);
    return server.stop(way);
  };
  await stop(victim);
  await change();
  for (const server of others) await stop(server);
  await victim.start();
  await play.ask(victim, () => Promise.all(others.map((server) => server.start())));
}

const FAULTS = {
  'a short stall': stall(300),
  'a stall past downAfterMs': stall(1.5 * DOWN_AFTER_MS),
  'process.exit()': exit('exit'),
  'kill -9': exit('SIGKILL'),
  'an old folder': oldFolder,
};

test.each(SEEDS)(
  'seed %i: through stalls, exits and old folders, three processes answer as Redis does',
  async (seed) => {
    const { client } = await startRedis();
    const theirs = await serve((framework) => redisStore(framework, client));
    onTestFinished(() => theirs.servers.map((server) => server.close().closeAllConnections()) && undefined);
    const peers = [];
    while (peers.length < 3) peers.push(`127.0.0.1:${await freePort()}`);
    const shared = { secret: SECRET, peers, heartbeatMs: 200, downAfterMs: DOWN_AFTER_MS };
    const servers = peers.map(
      (listen, at) => new Server({ ...shared, listen, name: 'abc'[at], dataDir: scratchFolder() }),
    );
    await Promise.all(servers.map((server) => server.start()));

    const play = new Play(seed, theirs);
    for (const left = Object.keys(FAULTS); left.length > 0; ) {
      for (const server of servers) await eventually(async () => expect(await server.online()).toBe(3));
      const [fault] = left.splice(play.random.below(left.length), 1);
      const victim = play.random.pick(servers);
      const others = servers.filter((server) => server !== victim);
      const change = await play.prepare(servers, others);
      play.story.push(`--- ${fault} of ${victim.name}`);
      await FAULTS[fault](play, victim, others, change);
      await play.wander(servers, 10);
      for (const server of servers) await play.ask(server);
    }
    expect([...play.outcomes].sort()).toEqual(['200 false', '200 true']);
  },
  300_000,
);
