type Primitive = string | number | bigint | boolean | null | undefined;

/** An array that is not a tuple. Mapping over one is eager, and so never ends for a recursive type such as JSON's. */
export type List<Value> = Value extends readonly (infer Item)[]
  ? Item[] extends Value
    ? readonly unknown[]
    : never
  : never;

/** A value as it is read: nothing in it can be assigned to. */
export type Frozen<Value> = Value extends Primitive | Date | Uint8Array
  ? Value
  : Value extends ReadonlyMap<infer MapKey, infer Item>
    ? ReadonlyMap<Frozen<MapKey>, Frozen<Item>>
    : Value extends ReadonlySet<infer Item>
      ? ReadonlySet<Frozen<Item>>
      : Value extends List<Value>
        ? readonly Frozen<Value[number]>[]
        : Value extends object
          ? { readonly [Name in keyof Value]: Frozen<Value[Name]> }
          : Value;

/** What a write takes: a value, or one that was read. */
export type Input<Value> = Value | Frozen<Value>;

/** What no path leads into. */
type Leaf = Primitive | Date | Uint8Array | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown> | readonly unknown[];

/** The names and paths within a field, for two more levels. A record has none, or no interface would fit a pattern. */
type Within<Value, Levels extends 0[] = []> = Levels['length'] extends 2
  ? never
  : Value extends Leaf
    ? never
    : string extends keyof Value
      ? never
      : {
          [Name in keyof Value & string]: Name | `${Name}.${Within<Value[Name], [...Levels, 0]>}`;
        }[keyof Value & string];

/** A dotted name, such as `'pos.zone'`. */
export type Path<Value> = Value extends Leaf
  ? never
  : string extends keyof Value
    ? never
    : { [Name in keyof Value & string]: `${Name}.${Within<Value[Name]>}` }[keyof Value & string];

/** What a path leads to. */
export type At<Value, Name> = Value extends object
  ? Name extends keyof Value
    ? Value[Name]
    : Name extends `${infer First extends keyof Value & string}.${infer Rest}`
      ? At<Value[First], Rest>
      : never
  : never;

/** The name of a field, a path, or for tuples a position from 0. */
export type Field<Value> = unknown extends Value
  ? string | number
  : Value extends readonly unknown[]
    ? number
    : Value extends object
      ? (keyof Value & string) | Path<Value>
      : never;
