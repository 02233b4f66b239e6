import { TablemeshError } from '../base/error.js';
import { runSteps, type Steps } from '../base/runtime.js';
import { DEFAULT_TIMEOUT_MS } from '../base/wait.js';
import type { Entry } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import { listNames } from '../disk/restore-choice.js';
import type { Store } from '../replica/store.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import type { TableHost } from '../tables/host.js';
import { checkWritable, isOwnState } from '../tables/own-state.js';
import { compilePattern, withSymbols } from '../tables/pattern.js';
import { browse } from './browse.js';
import { Download, type Selection, TableScan } from './download.js';
import type { StoredRow } from './frames.js';
import type { AdminHost } from './host.js';
import { Jobs } from './jobs.js';
import { checkRequest, FIELDS, type Reply, type Request, type RequestName, topicOf } from './protocol.js';
import { recover, recoveryOf } from './recovery.js';
import { RowValues } from './rows.js';
import { statsOf } from './stats.js';
import { overviewOf, reportOf, statusOf, vitalsOf } from './status.js';
import { checkRoom, flushForClient, Upload } from './upload.js';
import { Watch } from './watch.js';

type Answers = {
  [Name in RequestName]: (request: Request<Name>, client: string) => Reply<Name> | Promise<Reply<Name>>;
};

/** How long a peer that does not answer may hold up a client's read. */
const PATIENCE_MS = 1000;
/** For a request that is passed on. It is less than the dashboard's command waits for this member. */
const RELAY_MS = 4000;
const TABLES_PER_PAGE = 5000;

/** Answers one request of the client with that name. */
export type Answerer = (name: RequestName, request: Record<string, unknown>, client: string) => unknown;

/** Has a member answer the command line and the dashboard. Until the first request it keeps nothing but the handlers. */
export function handleRequests(host: AdminHost): Answerer {
  const { engine } = host;
  let handler: RequestHandler | undefined;
  const answer: Answerer = (name, given, client) => {
    const request = checkRequest(name, given);
    engine.checkOpen();
    handler ??= new RequestHandler(host);
    handler.jobs.renew(client);
    return handler[name](request as never, client);
  };
  for (const name of Object.keys(FIELDS) as RequestName[])
    engine.channels.handle<Record<string, unknown>>(topicOf(name), (given, { from }) => answer(name, given, from));
  return answer;
}

/** Runs clients' requests as the member's own reads and writes. It opens no table, which would fix its options. */
class RequestHandler implements Answers {
  readonly jobs: Jobs;

  readonly #host: AdminHost;
  readonly #values: RowValues;

  constructor(host: AdminHost) {
    const { runtime } = host.engine;
    this.#host = host;
    this.#values = new RowValues(() => runtime.now());
    this.jobs = new Jobs(runtime);
    host.node.once('close', () => this.jobs.close());
  }

  async tables({ after = '' }: Request<'tables'>): Promise<Reply<'tables'>> {
    await this.#current();
    const rest = statsOf(this.#host.engine)
      .tables.filter(({ name }) => name > after)
      .sort((one, other) => (one.name < other.name ? -1 : Number(one.name > other.name)));
    const page = rest.filter(({ name }) => name <= (rest[TABLES_PER_PAGE - 1]?.name ?? name));
    return {
      tables: page.map(({ name, type, rows, memoryBytes }) => ({ name, type, rows, bytes: memoryBytes })),
      more: page.length < rest.length,
    };
  }

  async describe({ table }: Request<'describe'>): Promise<Reply<'describe'>> {
    await this.#current();
    const [store] = this.#host.catalog.named(table);
    const { key, ttlMs, staleMs } = store ? this.#host.catalog.optionsOf(store) : {};
    return { now: this.#host.engine.runtime.now(), type: store?.head.type, key, ttlMs, staleMs, rows: store?.size };
  }

  status(): Promise<Reply<'status'>> {
    return statusOf(this.#host);
  }

  report({ horizon }: Request<'report'>): Promise<Reply<'report'>> {
    return reportOf(this.#host, horizon);
  }

  overview(): Promise<Reply<'overview'>> {
    return overviewOf(this.#host);
  }

  vitals(): Reply<'vitals'> {
    return vitalsOf(this.#host);
  }

  recovery(request: Request<'recovery'>): Promise<Reply<'recovery'>> {
    return recoveryOf(this.#host, request);
  }

  recover(request: Request<'recover'>): Promise<Reply<'recover'>> {
    return recover(this.#host, request);
  }

  async browse({ member, ...request }: Request<'browse'>): Promise<Reply<'browse'>> {
    const { name, channels, runtime } = this.#host.engine;
    if (member !== undefined && member !== name)
      return channels.request<Reply<'browse'>>(member, topicOf('browse'), request, { timeoutMs: RELAY_MS });
    const store = this.#named(request.table).find(({ head }) => head.type === request.type);
    if (!store)
      throw new TablemeshError('NOT_FOUND', `${JSON.stringify(request.table)} is not of type ${request.type}.`);
    return { member: name, ...browse(store, this.#values, runtime.now(), request) };
  }

  async read({ tables, match, ...selection }: Request<'read'>, client: string): Promise<Reply<'read'>> {
    const pattern = match === undefined ? undefined : compilePattern('read', withSymbols(match));
    const matches = pattern && ((row: StoredRow): boolean => pattern(this.#values.valueOf(row)));
    await this.#current();
    return this.#startScan(this.#selected(tables), { ...selection, matches }, client);
  }

  backup({ tables, logouts, allowStale, timeoutMs }: Request<'backup'>, client: string): Promise<Reply<'backup'>> {
    const { backups, engine } = this.#host;
    return backups.gate.pass({ tables, allowStale, timeoutMs, option: '--allow-stale' }, () => {
      const stores = this.#selected(tables);
      const written = backups.knowsWrites(tables && stores);
      return { ...this.#startScan(stores, { logouts, isBackup: true }, client), written, now: engine.runtime.now() };
    });
  }

  async watch({ table }: Request<'watch'>, client: string): Promise<Reply<'watch'>> {
    await this.#current();
    const [store] = this.#named(table);
    return { job: this.jobs.add(client, () => new Download(new Watch(store, this.#host.engine.runtime))) };
  }

  async next({ job }: Request<'next'>, client: string): Promise<Reply<'next'>> {
    const chunk = await this.jobs.get(client, job, Download).next();
    if (chunk.done) this.jobs.end(job);
    return chunk;
  }

  end({ job }: Request<'end'>, client: string): Reply<'end'> {
    this.jobs.get(client, job, Download);
    this.jobs.end(job);
    return {};
  }

  async delete({ table, key }: Request<'delete'>): Promise<Reply<'delete'>> {
    const { engine } = this.#host;
    const checked = checkKey(table, key);
    checkWritable(table);
    await this.#current();
    let existed = false;
    for (const store of this.#named(table)) {
      const held = store.slotOf(checked) >= 0;
      // Other nodes may hold a cache's row that this one has evicted.
      if (held || store.type.evicts) DESCRIPTORS[store.head.type].writer(store, engine).delete(checked);
      existed ||= held;
    }
    engine.notifier.drain();
    await flushForClient(this.#host);
    return { existed };
  }

  async clear({ table, drop = false }: Request<'clear'>): Promise<Reply<'clear'>> {
    const { engine } = this.#host;
    await this.#current();
    const stores = this.#named(table);
    const rows = stores.reduce((sum, { size }) => sum + size, 0);
    for (const { head } of stores) checkWritable(table, head.type);
    await new Promise<void>((resolve, reject) =>
      runSteps(engine.runtime, emptying(engine, stores, drop), resolve, reject),
    );
    await flushForClient(this.#host);
    return { rows };
  }

  async upload(_: Request<'upload'>, client: string): Promise<Reply<'upload'>> {
    await this.#current();
    return { job: this.jobs.add(client, () => new Upload(this.#host, this.#values)) };
  }

  append({ job, bytes }: Request<'append'>, client: string): Reply<'append'> {
    const upload = this.jobs.get(client, job, Upload);
    try {
      upload.append(bytes);
      checkRoom(this.jobs.all.filter((other) => other instanceof Upload));
    } catch (error) {
      // What came before the fault must not be committed without the rest.
      this.jobs.end(job);
      throw error;
    }
    return {};
  }

  /** It waits for nothing first, so that a `leave` which follows cannot overtake it. */
  commit({ job, ...terms }: Request<'commit'>, client: string): Reply<'commit'> {
    this.jobs.get(client, job, Upload).commit(terms);
    return {};
  }

  async outcome({ job }: Request<'outcome'>, client: string): Promise<Reply<'outcome'>> {
    const outcome = await this.jobs.get(client, job, Upload).outcome();
    if (outcome.done) this.jobs.end(job);
    return outcome;
  }

  renew(): Reply<'renew'> {
    return {};
  }

  leave(_: Request<'leave'>, client: string): Reply<'leave'> {
    this.jobs.leave(client);
    return {};
  }

  /** Waits until the member holds what its peers do, so that it does not matter which one is asked. */
  async #current(): Promise<void> {
    const { engine, waits } = this.#host;
    await waits.current({ timeoutMs: DEFAULT_TIMEOUT_MS });
    await waits.catchUpBriefly(PATIENCE_MS);
    engine.checkOpen();
  }

  #selected(tables: readonly string[] | undefined): Store[] {
    return tables ? [...new Set(tables)].flatMap((table) => this.#named(table)) : this.#host.backups.stores;
  }

  #startScan(stores: readonly Store[], selection: Selection, client: string): Reply<'read'> {
    return {
      job: this.jobs.add(client, () => new Download(new TableScan(stores, selection))),
      rows: stores.reduce((rows, { size }) => rows + size, 0),
    };
  }

  #named(table: string): Store[] {
    const stores = this.#host.catalog.named(table);
    if (stores.length > 0) return stores;
    const names = listNames(
      statsOf(this.#host.engine)
        .tables.filter((one) => !isOwnState(one))
        .map(({ name }) => name),
    );
    throw new TablemeshError(
      'NOT_FOUND',
      `There is no table ${JSON.stringify(table)}. Use one of the cluster's: ${names}.`,
    );
  }
}

/** Rows that merge go one by one, as by their own `clear`: that makes a session's end a logout. */
function* emptying(host: TableHost, stores: readonly Store[], drop: boolean): Steps {
  for (const store of stores) {
    const { merges, writer } = DESCRIPTORS[store.head.type];
    if (merges && !drop) {
      const rows = writer(store, host);
      const end = ({ key }: Entry): boolean => {
        if (store.slotOf(key) >= 0) rows.delete(key);
        return false;
      };
      for (const _ of store.scan(0, true, end)) {
        host.notifier.drain();
        yield;
        host.checkOpen();
      }
    } else {
      host.replica.clear(store, drop);
    }
  }
  host.notifier.drain();
}
