import { STAMPS_PER_MS } from '../../dist/codec/records.js';
import { SessionRows } from '../../dist/tables/sessions/rows.js';
import { Ledger } from './ledger.js';

const FIELDS = ['flash', 'cart', 'theme'];
const DAY_MS = 86_400_000;

/**
 * Sessions: a logout is final, each field keeps its last change, none expires early, a user never gets what a request
 * made for another, and a lifetime that was cut stays cut.
 */
export class SessionLedger extends Ledger {
  #opened = new WeakMap();
  /** Requests that have loaded a session and not ended yet. */
  #requests = [];
  /** Each save, by the JSON that it wrote. */
  #authors = new Map();

  open(run) {
    if (!this.#opened.has(run)) this.#opened.set(run, new SessionRows(run.catalog.merging('sessions', this.name)));
    return this.#opened.get(run);
  }

  act(run, key) {
    const { random } = this.world;
    const sessions = this.open(run);
    const roll = random.below(100);
    const deadline = run.now() + ((key !== this.keys[0] && this.ttl().ttlMs) || DAY_MS);
    const stampBefore = run.engine.replica.lastStamp;
    if (roll < 6) {
      sessions.destroy(key, deadline);
      if (run.engine.replica.lastStamp > stampBefore) this.record(run, { kind: 'logout', key, deadline });
    } else if (roll < 25) {
      const loaded = this.#resume(run, key);
      const present = sessions.read(key) !== undefined;
      if (sessions.touch(key, deadline, loaded) !== present) this.fail(run, key, 'was touched wrongly');
      if (run.engine.replica.lastStamp > stampBefore) this.#wrote(run, key, loaded, { kind: 'touch', deadline });
    } else if (roll < 45) {
      this.#requests.push({ run, key, loaded: sessions.read(key) });
    } else {
      this.#save(run, key, deadline);
    }
  }

  check(run, key) {
    const session = this.open(run).read(key);
    const writes = this.writes.get(key);
    const held = writes.filter((write) => run.knows.holds.has(write));
    const logout = held.find((write) => write.kind === 'logout' && !this.forgettable(write));
    if (session && logout) this.fail(run, key, `is back after ${logout.text}`);

    const loggedOut = writes.some(({ kind }) => kind === 'logout');
    // A save may shorten the life that earlier writes gave, as may a renewal whose time was then set back. A cut or a
    // new user may shorten that of concurrent ones too.
    const shortened = writes.findLast(
      (write) => (write.kind === 'save' || write.movedEarlier) && this.forgettable(write),
    );
    const overruled =
      writes.some((write) => write.cuts || write.field === 'user') && writes.some((it) => this.forgettable(it));
    const lasting = held.find((write) => !this.forgettable(write) && !(write.id < shortened?.id));
    if (!session && !loggedOut && !overruled && lasting) this.fail(run, key, `is gone despite ${lasting.text}`);
    if (!session) return { state: undefined };

    if (!writes.some((write) => this.forgettable(write))) this.#checkFields(run, key, session, held);
    this.#checkUser(run, key, session, held);
    this.#checkCut(run, key, session, held);
    return { state: `${[...session.fields].sort()} until ${session.deadline}` };
  }

  restamped(run) {
    this.#requests = this.#requests.filter((request) => request.run !== run);
  }

  /** What a slow request of that run loaded, if there is one. */
  #resume(run, key) {
    const slow = this.#requests.findIndex((request) => request.run === run && request.key === key);
    return slow < 0 ? this.open(run).read(key) : this.#requests.splice(slow, 1)[0].loaded;
  }

  #save(run, key, deadline) {
    const { random, plan, lastId } = this.world;
    const sessions = this.open(run);
    const loaded = this.#resume(run, key);
    const present = sessions.read(key) !== undefined;
    // As a store does, which takes a session that is gone for a new one only if no request began with it.
    if (present ? !loaded : loaded && loaded.deadline > run.now()) return;
    const cuts = plan.cuts && loaded !== undefined && random.chance(0.25);
    const field = cuts ? 'cookie' : plan.logins && random.chance(0.3) ? 'user' : random.pick(FIELDS);
    const fields = new Map(loaded?.fields);
    const json = !cuts && fields.has(field) && random.chance(0.3) ? undefined : `${lastId + 1}`;
    if (json) fields.set(field, json);
    else fields.delete(field);
    const terms = cuts ? { cutUntil: run.now() + DAY_MS } : {};
    const saved = sessions.save(key, fields, loaded, cuts ? run.now() + 1 + random.below(20_000) : deadline, terms);
    if (!saved) return;
    const fact = { kind: 'save', deadline: saved.deadline, field, json, carried: [...fields.values()] };
    const write = this.#wrote(run, key, loaded, {
      ...fact,
      cuts: cuts && saved.cut > loaded.cut,
      cut: saved.cut,
      until: terms.cutUntil,
    });
    if (json) this.#authors.set(json, write);
  }

  #wrote(run, key, loaded, fact) {
    return this.record(run, {
      key,
      ...fact,
      loadedUser: loaded?.fields.get('user'),
      loadedCut: loaded?.cut,
      isNew: !loaded,
    });
  }

  /** Without a change of user, no change of a field is lost. */
  #checkFields(run, key, { fields }, held) {
    const writes = this.writes.get(key);
    if (writes.filter(({ field }) => field === 'user').length > 1) return;
    for (const field of FIELDS) {
      const last = Math.max(0, ...held.filter((write) => write.field === field).map(({ stamp }) => stamp));
      const explains = (write) => write.field === field && write.json === fields.get(field) && write.stamp >= last;
      if (last > 0 && !writes.some(explains)) this.fail(run, key, `lost a change to ${field}`);
    }
  }

  /** A field that was made for one user is with another only if the request that changed the user had it too. */
  #checkUser(run, key, { fields }, held) {
    const writes = this.writes.get(key);
    const user = fields.get('user');
    for (const field of FIELDS) {
      const author = this.#authors.get(fields.get(field));
      if (!author?.loadedUser || author.loadedUser === user) continue;
      const carried = writes.some((write) => write.field === 'user' && write.carried.includes(author.json));
      if (!carried) this.fail(run, key, `mixes ${author.text}, made for user ${author.loadedUser}, into user ${user}`);
    }
    const changes = writes.filter(({ field }) => field === 'user');
    const left = changes.find((write) => held.includes(write) && user !== undefined && write.loadedUser === user);
    if (left && !writes.some((write) => this.forgettable(write)))
      this.fail(run, key, `is that user's again after ${left.text}`);
  }

  /**
   * After a cut, only a request that began with it, or with a later cut, gives more time. A logout takes the cut with
   * it, so a session that is made anew once that is forgotten has none. And a node that still remembers the logout
   * refuses a cut of such a session, which is why an id must not be used twice.
   */
  #checkCut(run, key, { deadline }, held) {
    const writes = this.writes.get(key);
    const cut = held
      .filter(({ cuts }) => cuts)
      .sort((one, other) => one.stamp - other.stamp)
      .at(-1);
    if (!cut || cut.until <= this.world.latestWall) return;
    if (writes.some((write) => write.kind === 'logout' && write.deadline * STAMPS_PER_MS < cut.stamp)) return;
    const isSince = (write) => write?.cuts && write.stamp >= cut.stamp;
    const isOver = writes.some((write) => write.kind === 'logout' && this.forgettable(write));
    const anew = isOver ? writes.find((write) => write.isNew && write.cut === 0 && write.id > cut.id) : undefined;
    const mayGive = (write) => isSince(write) || write.isNew || write.loadedCut >= cut.cut || write.id > anew?.id;
    if (!writes.some((write) => mayGive(write) && write.deadline >= deadline))
      this.fail(run, key, `lasts until ${deadline} after the cut ${cut.text}`);
  }
}
