import { expect, test } from 'vitest';
import { onRedis, onTablemesh } from './readme-app/sites.js';

// The README's app, word for word, and its twin on Redis each go through the same acts, as three processes.

const LIMIT = 10;
/** So many that each process counts the requests of some. */
const CROWD = 12;

const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));
const passed = (answers) => answers.filter(({ status }) => status === 200);
const distinct = (values) => [...new Set(values)].sort();
const idOf = ({ cookie }) => /=s%3A([^.]+)/.exec(cookie)[1];

/** Keeps what the visitors of a site saw, by act. The same users have their sessions from the first act to the last. */
class Play {
  seen = {};
  users = times(CROWD, () => ({}));

  constructor(site) {
    this.site = site;
  }

  /** The users move to new addresses, where they have the whole limit. */
  begin(act) {
    this.notes = this.seen[act] = {};
    this.users = this.users.map((user) => this.site.visitor(user));
  }

  /** Each user asks each app in turn. */
  async visit(note, apps, signals) {
    this.notes[note] = [];
    for (const app of apps) {
      const visits = this.users.map((user) => [user, app]);
      this.notes[note].push(await this.site.send(visits, signals));
    }
  }

  /** Visitors without a session, who have each made `count` requests. */
  async strangers(count, apps) {
    const strangers = times(CROWD, () => this.site.visitor());
    await this.burst(strangers, count, apps);
    return strangers;
  }

  /** Each visitor sends `count` requests at once, spread over `apps`, and keeps no cookie. Gives the answers of each. */
  async burst(visitors, count, apps, signals) {
    const visits = times(count, (at) => visitors.map((visitor) => [{ ...visitor }, apps[at % apps.length]])).flat();
    const answers = await this.site.send(visits, signals);
    return visitors.map((_, number) => answers.filter((_, at) => at % visitors.length === number));
  }

  /** Notes of a burst what does not depend on the order of its requests. */
  async noteBurst(note, ...burst) {
    this.notes[note] = (await this.burst(...burst)).map((answers) => ({
      left: passed(answers)
        .map(({ left }) => left)
        .sort(),
      refused: answers.filter(({ status }) => status === 429).length,
    }));
  }
}

async function burst(play) {
  const { site, notes } = play;
  const [answers] = await play.burst([site.visitor()], 60, site.apps);
  notes.passed = passed(answers).length;
  notes.statuses = distinct(answers.map(({ status }) => status));
  notes.reports = distinct(passed(answers).map(({ report }) => report)).length;
  await play.noteBurst('a crowd', await play.strangers(0, site.apps), 15, site.apps);

  // Requests of one session race on Redis too. It ends as one of them left it, on every process.
  const racer = site.visitor();
  await site.send([[racer, site.apps[0]]]);
  const [raced] = await play.burst([racer], 6, site.apps);
  const after = [];
  for (const app of site.apps) after.push((await site.send([[racer, app]]))[0].visits);
  notes.goesOnFromOneRequest = raced.some(({ visits }) => visits === after[0] - 1);
  notes.steps = after.map((visits) => visits - after[0]);

  await site.dropReport();
  await play.visit('in turn', site.apps);
}

/** While a process stands still, users go on, and some use up their limits. Their requests wait for it as it wakes. */
const stall = (at, isLong) => async (play) => {
  const { site, users } = play;
  const still = site.apps[at];
  const others = site.apps.filter((app) => app !== still);
  await site.dropReport();
  await play.visit('before', [still]);
  const [spent, halfSpent] = [await play.strangers(3, site.apps), await play.strangers(LIMIT / 2, site.apps)];
  const loggedOut = isLong ? [site.visitor(users[0])] : [];
  if (isLong) {
    await site.stallForLong(still);
    await site.dropReport();
    await site.logOut(idOf(users[0]));
  } else process.kill(still.pid, 'SIGSTOP');
  await play.visit('meanwhile', others);
  await play.noteBurst('a burst meanwhile', spent, LIMIT, others);

  const waiting = [...loggedOut, ...users, ...spent].map((visitor) => [visitor, still]);
  const racing = times(3 * LIMIT, (turn) => halfSpent.map((visitor) => [{ ...visitor }, site.apps[turn % 3]])).flat();
  const answers = await site.send([...waiting, ...racing], { wake: still.pid });
  play.notes['as it wakes'] = answers.splice(0, waiting.length);
  // The one case in which the docs allow more than Redis does: what was left of the limit, at most twice.
  play.notes['a burst as it wakes'] = {
    statuses: distinct(answers.map(({ status }) => status)),
    outOfBounds: halfSpent
      .map((_, number) => passed(answers.filter((_, at) => at % CROWD === number)).length)
      .filter((count) => count < LIMIT / 2 || count > LIMIT),
  };
  await play.visit('after', site.apps);
};

/** A process ends as soon as it has answered, with a new report, a new session and a count that are to outlive it. */
const exit = (at, signal) => async (play) => {
  const { site } = play;
  const ending = site.apps[at];
  const others = site.apps.filter((app) => app !== ending);
  const strangers = await play.strangers(3, site.apps);
  await play.visit('before', others);
  await site.dropReport();
  const newcomer = site.visitor();
  play.notes['its last answer'] = await site.send([[newcomer, ending]], { end: { pid: ending.pid, signal } });
  play.notes['its end'] = await ending.ended;
  play.users.push(newcomer);
  await play.visit('without it', others);
  await play.noteBurst('a burst without it', strangers, 4, others);
  await site.start(ending);
  await play.visit('on its next run', [ending, ...others]);
  await play.noteBurst('a burst with its next run', strangers, 9, site.apps);
};

/** Which requests are lost with the process is chance, on Redis too. */
async function killInBurst(play) {
  const { site, notes } = play;
  const [ending, ...others] = site.apps;
  await site.dropReport();
  await play.visit('before', others);
  const strangers = await play.strangers(0, site.apps);
  // The others alone get more than the limit, so they refuse some whatever the one that ends has counted.
  const during = await play.burst(strangers, 18, site.apps, { end: { pid: ending.pid, signal: 'SIGKILL' } });
  await ending.ended;
  const after = await play.burst(strangers, LIMIT, others);
  notes.statusesOfOthers = distinct(during.flatMap((all) => all.filter((_, at) => at % 3).map(({ status }) => status)));
  notes.aboveLimit = during.map((all, at) => passed([...all, ...after[at]]).length).filter((count) => count > LIMIT);
  await site.start(ending);
  await play.visit('after', site.apps);
}

async function restore(play) {
  const { site } = play;
  const [a, b, c] = site.apps;
  await site.dropReport();
  await play.visit('before the dump', [a, b]);
  const strangers = await play.strangers(6, site.apps);
  await site.dump();

  await site.dropReport();
  play.users.push(site.visitor());
  await play.visit('after the dump', [c]);
  await site.restore();
  await play.visit('restored beside later writes', site.apps);

  for (const { pid } of site.apps) process.kill(pid, 'SIGKILL');
  await Promise.all(site.apps.map(({ ended }) => ended));
  await site.loseData();
  await site.start(...site.apps);
  await site.restore();
  await play.visit('restored after all was lost', site.apps);
  await play.noteBurst('a burst then', strangers, 9, site.apps);
}

// Each act makes its report and its counts anew, so it alone has to end within their minute.
const ACTS = {
  'a burst': burst,
  'a short stall': stall(1, false),
  'a stall until the others give it up': stall(2, true),
  'kill -9': exit(0, 'SIGKILL'),
  'kill -9 in a burst': killInBurst,
  SIGTERM: exit(1, 'SIGTERM'),
  SIGINT: exit(2, 'SIGINT'),
  'process.exit()': exit(0, 'SIGUSR2'),
  'a dump and a restore': restore,
};

async function perform(site) {
  const play = new Play(site);
  await site.start(...site.apps);
  for (const [name, act] of Object.entries(ACTS)) {
    play.begin(name);
    await act(play);
  }
  return play.seen;
}

test("through a burst, stalls, exits and a restore, the README's app answers as on Redis", async () => {
  const theirs = await perform(await onRedis());
  expect(theirs['a burst']).toMatchObject({ passed: LIMIT, statuses: [200, 429], reports: 1, steps: [0, 1, 2] });
  expect(theirs['kill -9']['without it'][0].at(-1)).toEqual({ status: 200, left: 8, visits: 2, report: 'made by a1' });
  expect(theirs['a stall until the others give it up']['as it wakes'][0]).toMatchObject({ status: 200, visits: 1 });

  const ours = await perform(await onTablemesh());
  for (const [act, notes] of Object.entries(theirs))
    for (const [note, seen] of Object.entries(notes)) expect.soft(ours[act][note], `${act}: ${note}`).toEqual(seen);
}, 300_000);
