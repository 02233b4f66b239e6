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

/** The name of a field, or for tuples a position from 0. */
export type Field<Value> = unknown extends Value
  ? string | number
  : Value extends readonly unknown[]
    ? number
    : Value extends object
      ? keyof Value & string
      : never;
