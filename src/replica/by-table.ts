/** Something for each table, by type and name. It makes no string, since each dropped name stays for good. */
export class ByTable<Item> {
  readonly #types = new Map<string, Map<string, Item>>();

  get({ type, name }: { readonly type: string; readonly name: string }): Item | undefined {
    return this.#types.get(type)?.get(name);
  }

  set({ type, name }: { readonly type: string; readonly name: string }, item: Item): void {
    this.#types.set(type, (this.#types.get(type) ?? new Map()).set(name, item));
  }

  clear(): void {
    this.#types.clear();
  }

  /** Each that was there at the start comes once, whatever is set meanwhile. */
  *values(): Generator<Item, undefined> {
    for (const names of this.#types.values()) yield* names.values();
  }
}
