import { messageOf, type TablemeshError } from '../../base/error.js';
import type { Cancel } from '../../base/runtime.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Table } from '../../tables/table/table.js';
import type { SettingStore } from '../coordinator.js';
import { isHidden, type Setting } from './tree.js';

/** `rewinds` marks a row that replaces a higher version on purpose: the coordinator was restored, or is a new one. */
type Row = Setting & { readonly rewinds?: boolean };

/** Keeps a table equal to what a coordinator holds. Every node does, so none depends on another's link to it. */
export class ConfigMirror {
  readonly store: SettingStore;
  /** The table holds every change of the coordinator up to this version. */
  revision = 0;
  readonly #host: NodeHost;
  readonly #table: Table<Row, string>;
  readonly #decoder = new ValueDecoder();
  #failure: TablemeshError | undefined;
  #cancelPoll: Cancel | undefined;

  constructor(node: TablemeshNode, table: Table<Setting, string>, store: SettingStore) {
    this.store = store;
    this.#host = hostOf(node);
    this.#table = table;
    // A node that was slow to copy an old version overwrites a newer one, since the later write wins.
    this.#table.watch(({ value, previous }) => {
      if (value && previous && !value.rewinds && !this.#host.life.closing) this.#keep(previous);
    });
    this.#host.problems.add(() => (this.#failure ? [`coordinator: ${this.#failure.message}`] : []));
    node.on('close', () => {
      this.#cancelPoll?.();
      store.close();
    });
    this.#poll();
  }

  /** Resolves once the table holds all that was committed before the call. */
  async refresh(): Promise<void> {
    const before = new Map(this.#table);
    const { settings, revision } = await this.#noting(this.store.read());
    // Only a row that was here before the read began can be judged by it: any other may be newer than the answer.
    const isAsBefore = (key: string): boolean => this.#table.get(key)?.version === before.get(key)?.version;
    for (const { key, packed, version } of settings) {
      const held = this.#table.get(key)?.version ?? 0;
      const rewinds = held > version && isAsBefore(key);
      if (held < version || rewinds)
        this.#table.insert({ key, value: packed && this.#decoder.frozen(packed), version, rewinds });
      before.delete(key);
    }
    for (const key of before.keys()) if (isAsBefore(key)) this.#table.delete(key);
    this.revision = revision;
  }

  /** Like {@link refresh}, at the cost of what has changed. It leaves a key that was removed by hand to the next poll. */
  async update(): Promise<void> {
    const news = await this.#noting(this.store.readNews());
    if (!news) return this.refresh();
    for (const { key, packed, version } of news.settings)
      this.#keep({ key, value: packed && this.#decoder.frozen(packed), version });
    this.revision = news.revision;
  }

  /** Takes a change that this node has just committed. */
  committed(setting: Setting): void {
    this.#keep(setting);
  }

  async #noting<Answer>(read: Promise<Answer>): Promise<Answer> {
    try {
      const answer = await read;
      this.#failure = undefined;
      return answer;
    } catch (error) {
      this.#failure = error as TablemeshError;
      throw error;
    }
  }

  #keep({ key, value, version }: Setting): void {
    if (isHidden({ key, version }, (above) => this.#table.get(above)?.version)) return;
    if ((this.#table.get(key)?.version ?? 0) < version) this.#table.insert({ key, value, version });
  }

  async #poll(): Promise<void> {
    try {
      await this.refresh();
    } catch (error) {
      if (!this.#host.life.closing) this.#host.log.warn('Could not read the config', { reason: messageOf(error) });
    }
    if (!this.#host.life.closing) this.#cancelPoll = this.#host.runtime.after(this.store.pollMs, () => this.#poll());
  }
}
