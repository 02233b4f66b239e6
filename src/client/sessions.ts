import type { Packed } from '../codec/entry.js';
import type { CallName } from '../gateway/protocol.js';
import type {
  Baseline,
  SessionCalls,
  SessionCopy,
  SessionState,
  SessionTerms,
  Written,
} from '../tables/sessions/calls.js';
import { FORMATS } from '../tables/sessions/expiry.js';
import { type SessionRecord, someFields, toFields, toText } from '../tables/sessions/json.js';
import type { Connection } from './connection.js';
import { scan } from './streams.js';

function parse<Result>(json: string | null | undefined): Result {
  return json && JSON.parse(json);
}

/** A store's steps, made by the client's member. Each write waits there for its copies. */
export class ClientSessions implements SessionCalls {
  readonly #connection: Connection;
  readonly #terms: SessionTerms;
  #packed: { readonly offsetMs: number; readonly terms: Packed } | undefined;

  constructor(connection: Connection, terms: SessionTerms) {
    this.#connection = connection;
    this.#terms = terms;
  }

  async load(baseline: Baseline): Promise<SessionRecord | null | undefined> {
    return parse(await this.#call('sessions.load', [baseline.id], baseline));
  }

  async peek(id: string): Promise<SessionRecord | undefined> {
    return parse(await this.#call('sessions.peek', [id]));
  }

  state(id: string): Promise<SessionState> {
    return this.#call('sessions.state', [id]);
  }

  async ids(): Promise<string[]> {
    const ids: string[] = [];
    for await (const [id] of scan(this.#connection, 'ids', ['sessions.ids', [], [this.#packedTerms()]]))
      ids.push(id as string);
    return ids;
  }

  size(): Promise<number> {
    return this.#call('sessions.size', []);
  }

  write(baseline: Baseline, fields: Map<string, string>, ttlMs?: number): Promise<Written> {
    return this.#call('sessions.write', [baseline.id, fields, ttlMs], baseline);
  }

  touch(baseline: Baseline, session: SessionRecord): Promise<Written> {
    const cookie = toText(someFields(session, FORMATS[this.#terms.format].fields));
    return this.#call('sessions.touch', [baseline.id, cookie], baseline);
  }

  end(id: string): Promise<Written> {
    return this.#call('sessions.end', [id]);
  }

  adopt(id: string, session: SessionRecord, renew: boolean): Promise<Written> {
    return this.#call('sessions.adopt', [id, toText(toFields(session)), renew]);
  }

  follow(id: string, session: SessionRecord, version: string): Promise<Written> {
    return this.#call('sessions.follow', [id, toText(toFields(session)), version]);
  }

  async copy(id: string): Promise<SessionCopy | undefined> {
    return parse(await this.#call('sessions.copy', [id]));
  }

  markMirrored(id: string, version: string): Promise<Written | 'outdated'> {
    return this.#call('sessions.markMirrored', [id, version]);
  }

  #packedTerms(): Packed {
    const { clock, encoder } = this.#connection;
    const offsetMs = clock.runtime.offsetMs();
    if (this.#packed?.offsetMs !== offsetMs)
      this.#packed = { offsetMs, terms: encoder.encode({ ...this.#terms, offsetMs }, 'terms') };
    return this.#packed.terms;
  }

  async #call<Result>(name: CallName, args: unknown[], baseline?: Baseline): Promise<Result> {
    // The terms say by which clock the cookie is dated.
    if (this.#connection.clock.hasJumped) await this.#connection.call('members', []);
    const values = baseline?.packed ? [this.#packedTerms(), baseline.packed] : [this.#packedTerms()];
    const reply = await this.#connection.call<Result>(name, args, { values });
    if (baseline && reply.values.length > 0) baseline.packed = reply.values[0];
    return reply.result;
  }
}
