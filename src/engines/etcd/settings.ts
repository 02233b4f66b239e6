import type { Etcd3, ICompare, IKeyValue } from 'etcd3';
import { messageOf, TablemeshError } from '../../base/error.js';
import { MIB } from '../../base/limits.js';
import { ByteReader } from '../../codec/byte-reader.js';
import { ByteWriter } from '../../codec/byte-writer.js';
import type { Packed } from '../../codec/entry.js';
import { CONFIG_KEY, isHidden, keysAbove } from '../../coordination/config/tree.js';
import type { CoordinatorHost, SettingStore, StoredSetting, StoredSettings } from '../../coordination/coordinator.js';
import { EtcdClient, type EtcdSetup, keysFrom } from './client.js';

/** etcd refuses a request past 1.5 MiB unless it is told otherwise. */
const MAX_SETTING_BYTES = MIB;
/** The client's errors for a request that etcd turned down without applying it. */
const REFUSALS = /PermissionDenied|AuthenticationFailed|InvalidArgument|ResourceEx/;
/** No refusal: etcd also says this of a change that it made, if that change filled its quota. */
const NO_SPACE = /database space exceeded/;

const UNREAD = { listing: '', settings: [] as readonly StoredSetting[] };

/** A key in etcd for each key of the config. Its version is the revision that last changed it. */
export class EtcdSettings implements SettingStore {
  readonly pollMs: number;
  readonly #client: EtcdClient;
  readonly #host: CoordinatorHost;
  readonly #prefix: string;
  /** The last whole read, until it is known to be out of date. */
  #last = UNREAD;
  /** The newest key that was read. Unless etcd has been replaced, it is still there, or a later change took its place. */
  #newest: Pick<StoredSetting, 'key' | 'version'> | undefined;
  /** The revisions of the foreign keys that the log has been told of. */
  readonly #ignored = new Set<string>();

  constructor(setup: EtcdSetup, host: CoordinatorHost) {
    this.pollMs = setup.pollMs;
    this.#client = new EtcdClient(setup, host.cluster);
    this.#host = host;
    this.#prefix = `${this.#client.prefix}config/`;
  }

  /** Fetches the values only if the list of keys and revisions has changed. */
  read(): Promise<StoredSettings> {
    const all = keysFrom(this.#prefix);
    return this.#client.any(async ({ kv }) => {
      const listed = await kv.range({ ...all, keys_only: true });
      if (listingOf(listed.kvs) === this.#last.listing)
        return { settings: this.#last.settings, revision: Number(listed.header.revision) };
      const { kvs, header } = await kv.range(all);
      const present = new Set(kvs.map(({ mod_revision }) => mod_revision));
      for (const revision of this.#ignored) if (!present.has(revision)) this.#ignored.delete(revision);
      const stored = kvs.flatMap((one) => this.#parse(one));
      const { shown, hidden } = sorted(stored);
      const removed = await this.#remove(kv, hidden);
      this.#newest = newestOf(stored);
      this.#last = removed ? { listing: listingOf(kvs), settings: shown } : UNREAD;
      return { settings: shown, revision: Number(header.revision) };
    });
  }

  async readNews(): Promise<StoredSettings | undefined> {
    const newest = this.#newest;
    if (!newest) return undefined;
    const since = { ...keysFrom(this.#prefix), min_mod_revision: newest.version };
    const { kvs, header } = await this.#client.any(({ kv }) => kv.range(since));
    const news = kvs.flatMap((one) => this.#parse(one));
    const path = [...keysAbove(newest.key), newest.key];
    if (!news.some(({ key }) => path.includes(key))) return undefined;
    this.#newest = newestOf(news);
    if (this.#newest?.version !== newest.version) this.#last = UNREAD;
    return { settings: sorted(news).shown, revision: Number(header.revision) };
  }

  async commit(key: string, packed: Packed | undefined, since: number): Promise<number | undefined> {
    if ((packed?.length ?? 0) > MAX_SETTING_BYTES)
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        'A config value in etcd is 1 MiB at most. Split it over several keys.',
      );
    const value = new ByteWriter();
    if (packed) value.blob(Buffer.from(packed, 'latin1'));
    const below = keysFrom(`${this.#prefix}${key}.`);
    const compare: ICompare[] = [{ ...keysFrom(this.#prefix), target: 'Mod', result: 'Less', mod_revision: since + 1 }];
    const success = [
      { request_put: { key: Buffer.from(this.#prefix + key), value: value.take() } },
      { request_delete_range: below },
    ];
    this.#last = UNREAD;
    try {
      const { succeeded, header } = await this.#client.once(({ kv }) => kv.txn({ compare, success }));
      return succeeded ? Number(header.revision) : undefined;
    } catch (cause) {
      const isRefusal = REFUSALS.test((cause as Error).constructor.name) && !NO_SPACE.test(messageOf(cause));
      if (isRefusal) throw this.#client.unavailable(messageOf(cause), cause);
      const message = `etcd did not confirm the change (${messageOf(cause)}), which may still take effect.`;
      throw new TablemeshError('TIMEOUT', `${message} Read the key, or set it again.`, { cause });
    }
  }

  close(): void {
    this.#client.close();
  }

  /** Version 0.1.0 left the keys below the one that it changed. Resolves to whether they are gone. */
  async #remove(kv: Etcd3['kv'], hidden: readonly StoredSetting[]): Promise<boolean> {
    try {
      for (const { key: name, version } of hidden) {
        const key = Buffer.from(this.#prefix + name);
        const unchanged: ICompare = { key, target: 'Mod', result: 'Equal', mod_revision: version };
        await kv.txn({ compare: [unchanged], success: [{ request_delete_range: { key } }] });
      }
      return true;
    } catch (error) {
      this.#host.log.warn('Could not remove replaced config from etcd', { reason: messageOf(error) });
      return false;
    }
  }

  #parse({ key: stored, value, mod_revision }: IKeyValue): StoredSetting[] {
    const key = stored.toString().slice(this.#prefix.length);
    try {
      const reader = new ByteReader(value);
      const packed = reader.done ? undefined : reader.packed();
      if (reader.done && CONFIG_KEY.accepts(key)) return [{ key, packed, version: Number(mod_revision) }];
    } catch {
      // Reported below.
    }
    if (!this.#ignored.has(mod_revision))
      this.#host.log.warn('Ignored a key in etcd that Config did not write', { revision: mod_revision });
    this.#ignored.add(mod_revision);
    return [];
  }
}

function sorted(settings: readonly StoredSetting[]): Record<'shown' | 'hidden', StoredSetting[]> {
  const versions = new Map(settings.map(({ key, version }) => [key, version]));
  const hides = (setting: StoredSetting): boolean => isHidden(setting, (key) => versions.get(key));
  return { shown: settings.filter((setting) => !hides(setting)), hidden: settings.filter(hides) };
}

function newestOf(settings: readonly StoredSetting[]): Pick<StoredSetting, 'key' | 'version'> | undefined {
  let newest: Pick<StoredSetting, 'key' | 'version'> | undefined;
  for (const { key, version } of settings) if (version > (newest?.version ?? 0)) newest = { key, version };
  return newest;
}

function listingOf(kvs: readonly IKeyValue[]): string {
  return JSON.stringify(kvs.map(({ key, mod_revision }) => [key.toString(), mod_revision]));
}
