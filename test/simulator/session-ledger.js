import { SessionRows } from '../../dist/sessions/rows.js';
import { Ledger } from './ledger.js';

const FIELDS = ['user', 'cart', 'theme'];
const DAY_MS = 86_400_000;

/** Sessions: a logout is final, each field keeps its last change, and none expires early. */
export class SessionLedger extends Ledger {
  #opened = new WeakMap();
  /** Requests that have loaded a session and not saved it yet. */
  #requests = [];

  open(run) {
    if (!this.#opened.has(run)) this.#opened.set(run, new SessionRows(run.catalog.merging('sessions', this.name)));
    return this.#opened.get(run);
  }

  act(run, key) {
    const { random } = this.world;
    const sessions = this.open(run);
    const roll = random.below(100);
    const deadline = run.runtime.now() + ((key !== this.keys[0] && this.ttl().ttlMs) || DAY_MS);
    const stampBefore = run.engine.replica.lastStamp;
    if (roll < 8) {
      sessions.destroy(key, deadline);
      if (run.engine.replica.lastStamp > stampBefore) this.record(run, { kind: 'logout', key, deadline });
    } else if (roll < 30) {
      const present = sessions.read(key) !== undefined;
      if (sessions.touch(key, deadline) !== present) this.fail(run, key, 'was touched wrongly');
      if (run.engine.replica.lastStamp > stampBefore) this.record(run, { kind: 'touch', key, deadline });
    } else if (roll < 45) {
      this.#requests.push({ run, key, loaded: sessions.read(key) });
    } else {
      const slow = this.#requests.findIndex((request) => request.run === run && request.key === key);
      const loaded = (slow < 0 ? sessions.read(key) : this.#requests.splice(slow, 1)[0].loaded) ?? new Map();
      const fields = new Map(loaded);
      const field = random.pick(FIELDS);
      const json = fields.has(field) && random.chance(0.3) ? undefined : `${this.world.lastId + 1}`;
      if (json) fields.set(field, json);
      else fields.delete(field);
      if (sessions.save(key, fields, loaded, deadline)) this.record(run, { kind: 'save', key, deadline, field, json });
    }
  }

  check(run, key) {
    const sessions = this.open(run);
    const fields = sessions.read(key);
    const writes = this.writes.get(key);
    const held = writes.filter((write) => run.knows.holds.has(write));
    const logout = held.find((write) => write.kind === 'logout' && !this.forgettable(write));
    if (fields && logout) this.fail(run, key, `is back after ${logout.text}`);

    const loggedOut = writes.some(({ kind }) => kind === 'logout');
    // A save may shorten the life that earlier writes gave. A touch may not.
    const shortened = writes.findLast((write) => write.kind === 'save' && this.forgettable(write));
    const lasting = held.find((write) => !this.forgettable(write) && !(write.id < shortened?.id));
    if (!fields && !loggedOut && lasting) this.fail(run, key, `is gone despite ${lasting.text}`);
    if (fields && !writes.some((write) => this.forgettable(write))) {
      for (const field of FIELDS) {
        const last = Math.max(0, ...held.filter((write) => write.field === field).map(({ stamp }) => stamp));
        const explains = (write) => write.field === field && write.json === fields.get(field) && write.stamp >= last;
        if (last > 0 && !writes.some(explains)) this.fail(run, key, `lost a change to ${field}`);
      }
    }
    return { state: fields && `${[...fields].sort()} until ${sessions.rows.expiresAt(key)}` };
  }
}
