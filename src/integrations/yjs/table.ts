import type * as Y from 'yjs';
import { checkOptions, invalidOption, type Rules, rule, TTL } from '../../base/options.js';
import type { Key } from '../../codec/entry.js';
import { checkKey } from '../../codec/key.js';
import { hostOf } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { OpenDocuments } from '../../tables/documents/open-documents.js';
import { DocumentUpdates, type Yjs } from '../../tables/documents/updates.js';
import { checkTableName } from '../../tables/opening.js';

export interface DocumentsOptions {
  /** A document expires this long after its last edit. */
  ttlMs?: number;
  /** The yjs module, for a program that loads it in another way than it loads this one. */
  yjs?: Yjs;
}

const RULES: Rules<DocumentsOptions> = {
  ttlMs: TTL,
  yjs: rule('the module yjs, version 13.6 or later', (value) =>
    (['Doc', 'applyUpdate', 'decodeUpdate', 'encodeStateAsUpdate'] as const).every(
      (name) => typeof (value as Yjs | null)?.[name] === 'function',
    ),
  ),
};

/** All of `Documents` but the choice of a build of yjs. */
export abstract class DocumentTable<DocumentKey extends Key = Key> {
  readonly name: string;
  readonly #opened: OpenDocuments;
  readonly #updates: DocumentUpdates;

  constructor(node: TablemeshNode, name: string, options?: DocumentsOptions) {
    const host = hostOf(node, 'Documents');
    checkTableName('Documents', name);
    const { ttlMs, yjs = this.loadYjs() } = checkOptions('Documents', options, RULES);
    const rows = host.tables.merging('documents', name);
    // By the build of yjs: so that a key gives one Y.Doc, however many `Documents` a program makes.
    const builds = host.shared(`documents of ${name}`, () => new Map<unknown, OpenDocuments>());
    const opened = builds.get(yjs.Doc) ?? new OpenDocuments(new DocumentUpdates(rows, yjs), ttlMs, host.life);
    if (ttlMs !== undefined && ttlMs !== (opened.ttlMs ?? Infinity)) {
      throw invalidOption(
        `Documents: ${JSON.stringify(name)} was opened with another ttlMs. Give the same each time, or none after the first.`,
      );
    }
    if (!builds.has(yjs.Doc)) node.once('close', () => opened.discardAll());
    builds.set(yjs.Doc, opened);
    this.name = name;
    this.#opened = opened;
    this.#updates = opened.updates;
  }

  /** The number of documents. */
  get size(): number {
    return this.#keys().length;
  }

  /** The same Y.Doc each time, until its last opener closes it, or it is deleted or expires. An edit creates the row. */
  open(key: DocumentKey): Y.Doc {
    return this.#opened.open(checkKey(this.name, key));
  }

  /** Ends one `open`. The last destroys this process's Y.Doc, and keeps the row. Returns whether it was open. */
  close(key: DocumentKey): boolean {
    return this.#opened.close(checkKey(this.name, key));
  }

  /** Whether this node holds that document, open or not. */
  has(key: DocumentKey): boolean {
    return this.#exists(checkKey(this.name, key));
  }

  /** Deletes on every node, with any edit made at the same time, and destroys its Y.Docs. Returns whether it was here. */
  delete(key: DocumentKey): boolean {
    const checked = checkKey(this.name, key);
    const existed = this.#exists(checked);
    this.#updates.delete(checked, this.#updates.rows.host.replica.clock.next());
    this.#opened.discard(checked);
    return existed;
  }

  /** Of every document, open or not. */
  keys(): IterableIterator<DocumentKey> {
    return (this.#keys() as DocumentKey[]).values();
  }

  /** Epoch milliseconds, or `undefined` if the document has no deadline or is absent. */
  expiresAt(key: DocumentKey): number | undefined {
    return this.has(key) ? this.#updates.rows.expiresAt(key) : undefined;
  }

  /** @internal */
  protected abstract loadYjs(): Yjs;

  #keys(): Key[] {
    return this.#updates.rows.keys().filter((key) => this.#exists(key));
  }

  #exists(key: Key): boolean {
    return this.#updates.standing(this.#updates.rows.read(key) ?? []).length > 0;
  }
}
