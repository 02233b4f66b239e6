import { expect, test } from 'vitest';
import { RaftLog } from '../../../dist/consensus/raft/log.js';
import { Raft } from '../../../dist/consensus/raft/raft.js';
import { Safety } from '../../simulator/raft/safety.js';
import { Random } from '../../simulator/random.js';

const IDS = [1, 2, 3, 4, 5];
const configurationOf = (voters) => ({ roots: [], members: IDS.map((id) => ({ id, isVoter: voters.includes(id) })) });

/** Five Rafts, of which three vote at first. Unlike a link, its network may drop, repeat and reorder messages. */
class Cluster {
  inFlight = [];
  nodes = new Map();
  #safety = new Safety();
  #stamp = 0;

  constructor(random = new Random(1)) {
    this.random = random;
    const snapshot = { index: 1, term: 1, stamp: 0, configuration: configurationOf([1, 2, 3]) };
    for (const id of IDS) this.#start(id, new RaftLog(snapshot));
  }

  get leaders() {
    return IDS.filter((id) => this.nodes.get(id).role === 'leader');
  }

  /** Does something to one node, and sends what comes of it. */
  on(id, work, stores = true) {
    const raft = this.nodes.get(id);
    work(raft);
    if (stores) raft.stored(raft.log.lastIndex, raft.log.last.term);
    for (const [to, message] of raft.drain(true)) this.inFlight.push({ from: id, to, message });
    expect(this.#safety.check(1, raft)).toBeUndefined();
  }

  propose(raft) {
    if (raft.mayPropose) raft.propose(Buffer.alloc(1), ++this.#stamp);
  }

  /** It keeps its term, its vote and the entries that were stored. */
  restart(id) {
    const { log, term, vote } = this.nodes.get(id);
    const entries = log.from(log.snapshot.index + 1).slice(0, Math.max(0, log.stored - log.snapshot.index));
    this.#start(id, new RaftLog(log.snapshot, entries), term, vote);
  }

  /** Delivers all that passes between these nodes, and drops the rest. */
  settle(among = IDS) {
    for (let sent = this.inFlight.shift(); sent; sent = this.inFlight.shift()) {
      const { from, to, message } = sent;
      if (among.includes(from) && among.includes(to)) this.on(to, (raft) => raft.step(from, message));
    }
  }

  tick(count, among = IDS, linked = among) {
    for (let left = count; left > 0; left--) {
      for (const id of among) this.on(id, (raft) => raft.tick());
      this.settle(linked);
    }
  }

  #start(id, log, term, vote) {
    const random = (limit) => this.random.below(limit);
    this.nodes.set(id, new Raft({ id, heartbeatTicks: 1, electionTicks: 6, quorumTicks: 12, random }, log, term, vote));
  }
}

function led() {
  const cluster = new Cluster();
  cluster.on(1, (raft) => raft.campaign());
  cluster.settle();
  return cluster;
}

test('a node that was cut off comes back without deposing the leader', () => {
  const cluster = led();
  cluster.tick(50, IDS, [1, 2, 4, 5]);
  cluster.on(3, (raft) => raft.campaign());
  cluster.tick(2);
  expect([cluster.leaders, cluster.nodes.get(1).term, cluster.nodes.get(3).leader]).toEqual([[1], 2, 1]);
});

test('a leader with only learners commits nothing, confirms no round, and steps down', () => {
  const cluster = led();
  const raft = cluster.nodes.get(1);
  const [{ commit }, round] = [raft.log, raft.confirmedRound];
  cluster.on(1, () => cluster.propose(raft));
  cluster.tick(5, [1, 4, 5]);
  expect([raft.log.commit, raft.confirmedRound, raft.role]).toEqual([commit, round, 'leader']);
  cluster.tick(10, [1, 4, 5]);
  expect(cluster.leaders).toEqual([]);
});

test('an entry is committed only once a majority has stored it', () => {
  const cluster = led();
  const raft = cluster.nodes.get(1);
  cluster.on(1, () => cluster.propose(raft));
  for (const { from, to, message } of cluster.inFlight.splice(0))
    cluster.on(to, (other) => other.step(from, message), false);
  cluster.on(1, () => raft.tick());
  for (const { from, to, message } of cluster.inFlight.splice(0))
    cluster.on(to, (other) => other.step(from, message), false);
  cluster.settle([1, 2]);
  expect([raft.followers.get(2).match, raft.log.commit]).toEqual([3, 2]);
  cluster.on(2, () => {});
  cluster.settle([1, 2]);
  expect(raft.log.commit).toBe(3);
});

test('a transfer needs no timeout, and a follower that missed the cut entries gets a snapshot', () => {
  const cluster = led();
  cluster.on(1, (raft) => cluster.propose(raft));
  cluster.settle([1, 2]);
  cluster.on(1, (raft) => raft.log.compact(raft.log.commit));
  cluster.tick(2);
  cluster.on(1, (raft) => raft.transferTo(3));
  cluster.settle();
  expect([cluster.leaders, cluster.nodes.get(3).log.snapshot.index]).toEqual([[3], 3]);
});

test('of two voters, one cannot remove the other by itself', () => {
  const cluster = led();
  const raft = cluster.nodes.get(1);
  cluster.on(1, () => raft.reconfigure(configurationOf([1, 2])));
  cluster.settle();
  cluster.on(1, () => raft.reconfigure(configurationOf([1])));
  cluster.tick(40, [1]);
  expect([raft.log.commit < raft.log.configurationIndex, cluster.leaders]).toEqual([true, []]);
});

test('a sole voter that restarts without an entry that it sent is elected, though the last other voter holds that', () => {
  const cluster = led();
  for (const voters of [[1, 2], [1]]) {
    cluster.on(1, (raft) => raft.reconfigure(configurationOf(voters)));
    cluster.settle();
  }
  cluster.on(1, (raft) => cluster.propose(raft), false);
  for (const { from, to, message } of cluster.inFlight.splice(0)) cluster.on(to, (raft) => raft.step(from, message));
  cluster.inFlight = [];
  cluster.restart(1);
  cluster.tick(20);
  expect(cluster.leaders).toEqual([1]);
});

test('it stays safe while messages are lost, repeated and reordered, and then agrees (seeds 1 to 60)', () => {
  for (let seed = 1; seed <= 60; seed++) {
    const random = new Random(seed);
    const cluster = new Cluster(random);
    const reconfigure = (raft) => {
      const changed = random.pick(IDS.filter((id) => id !== raft.id));
      const voters = raft.log.configuration.members.filter(({ id, isVoter }) => isVoter !== (id === changed));
      if (raft.mayPropose && raft.log.commit >= raft.log.configurationIndex)
        raft.reconfigure(configurationOf(voters.map(({ id }) => id)));
    };
    const actions = [
      (raft) => raft.tick(),
      (raft) => raft.campaign(),
      (raft) => cluster.propose(raft),
      (raft) => raft.log.compact(Math.min(raft.log.commit, raft.log.stored)),
      (raft) => raft.role === 'leader' && raft.transferTo(random.pick(IDS)),
      reconfigure,
    ];
    try {
      for (let step = 0; step < 600; step++) {
        const { inFlight } = cluster;
        const at = random.below(inFlight.length + 3);
        const { from, to, message } = (random.chance(0.9) ? inFlight.splice(at, 1)[0] : inFlight[at]) ?? {};
        const id = (random.chance(0.5) && cluster.leaders[0]) || random.pick(IDS);
        if (message && random.chance(0.9)) cluster.on(to, (raft) => raft.step(from, message), random.chance(0.7));
        else if (random.chance(0.03)) cluster.restart(id);
        else cluster.on(id, random.pick(actions), random.chance(0.7));
      }
      cluster.tick(60);
      const { lastIndex } = cluster.nodes.get(cluster.leaders[0]).log;
      expect(IDS.map((id) => cluster.nodes.get(id).log.commit)).toEqual(IDS.map(() => lastIndex));
    } catch (cause) {
      throw new Error(`Seed ${seed}: ${cause.message}`, { cause });
    }
  }
});
