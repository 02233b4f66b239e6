/** Makes an object of one shape, with what `next` gives for each field in turn. */
export type Builder = (next: () => unknown) => Record<string, unknown>;

const MAX_BUILDERS = 512;
const MAX_FIELDS = 64;
const builders = new Map<string, Builder>();
let mayCompile = true;

/**
 * A function of its own for a shape that is read often, so that V8 meets one kind of object at each assignment. The
 * names are its arguments, and never part of its code. `undefined` past a bound, or where code cannot be generated.
 */
export function builderFor(spelling: string, names: readonly string[]): Builder | undefined {
  if (builders.has(spelling) || !mayCompile || builders.size === MAX_BUILDERS || names.length > MAX_FIELDS)
    return builders.get(spelling);
  const parameters = names.map((_, index) => `name${index}`);
  // The number keeps V8 from sharing what it learns between two shapes of one size.
  const code = `function Row() {} // ${builders.size}
    Row.prototype = Object.prototype;
    return (next) => {
      const row = new Row();
      ${parameters.map((name) => `row[${name}] = next();`).join(' ')}
      return row;
    };`;
  try {
    // As the keys of an object, since V8 assigns fastest by a name that it has interned.
    const interned = names.map((name) => Object.keys({ [name]: 0 })[0]);
    builders.set(spelling, new Function(...parameters, code)(...interned));
  } catch {
    mayCompile = false;
  }
  return builders.get(spelling);
}
