import { inspect } from 'node:util';
import { hasFields, ownFieldOf } from '../pattern.js';

const WHOLE = { depth: null, maxArrayLength: null, maxStringLength: null, customInspect: false, sorted: true };

/** Equal values have equal texts. */
function textOf(value: unknown): string {
  return inspect(value, WHOLE);
}

/** What the held row has at one path. Within an array that is the value of every item, since items move. */
class Held {
  readonly #values: readonly unknown[];
  readonly #isInArray: boolean;
  readonly #fields = new Map<string, Held>();
  #items: Held | undefined;
  #texts: Set<string> | undefined;

  constructor(values: readonly unknown[], isInArray: boolean) {
    this.#values = values.filter((value) => value !== undefined);
    this.#isInArray = isInArray;
  }

  get isEmpty(): boolean {
    return this.#values.length === 0;
  }

  get items(): Held {
    this.#items ??= new Held(this.#values.filter(Array.isArray).flat(), true);
    return this.#items;
  }

  field(name: string): Held {
    const held =
      this.#fields.get(name) ??
      new Held(
        this.#values.map((value) => ownFieldOf(value, name)),
        this.#isInArray,
      );
    this.#fields.set(name, held);
    return held;
  }

  /** The held value to store where `given` was given, if there is one. */
  inPlaceOf(given: unknown): unknown {
    if (!this.#isInArray || this.isEmpty) return this.#values[0];
    this.#texts ??= new Set(this.#values.map(textOf));
    return this.#texts.has(textOf(given)) ? given : undefined;
  }
}

/**
 * A schema strips the fields that it does not know. This puts back those that the held row has too, since they are a
 * later release's. Nothing has checked what was given for them, so they take no value that the row did not hold.
 */
export function keepHeld(parsed: unknown, given: unknown, row: unknown): unknown {
  return keep(parsed, given, new Held([row], false));
}

function keep(parsed: unknown, given: unknown, held: Held): unknown {
  if (parsed === given || held.isEmpty || !hasFields(parsed) || !hasFields(given)) return parsed;
  if (Array.isArray(parsed) || Array.isArray(given)) {
    if (!Array.isArray(parsed) || parsed.length !== given.length) return parsed;
    return parsed.map((item, at) => keep(item, given[at], held.items));
  }
  const kept = Object.keys(given).flatMap((name): [string, unknown][] => {
    const field = held.field(name);
    const value = Object.hasOwn(parsed, name) ? keep(parsed[name], given[name], field) : field.inPlaceOf(given[name]);
    return value === undefined ? [] : [[name, value]];
  });
  return { ...parsed, ...Object.fromEntries(kept) };
}
