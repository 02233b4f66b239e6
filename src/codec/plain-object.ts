/**
 * Whether an object inherits nothing that a copy of its own fields would lose: `{}` of any realm, as under Jest,
 * `Object.create(null)`, and the objects with an empty prototype that Fastify's parsers make.
 */
export function isPlainObject(value: object): boolean {
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) return true;
  if (Object.getPrototypeOf(prototype) !== null) return false;
  return prototype.constructor?.name === 'Object' || Reflect.ownKeys(prototype).length === 0;
}
