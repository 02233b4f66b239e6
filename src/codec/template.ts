/**
 * A frozen value from a template, which is a decoded value whose only unfrozen parts are those that cannot be frozen,
 * and what leads to them. Those are made anew, and the rest is shared.
 */
export function fromTemplate(template: unknown): unknown {
  if (typeof template !== 'object' || template === null) return template;
  if (template instanceof Date) return new Date(template.getTime());
  if (Object.isFrozen(template)) return template;
  if (Array.isArray(template)) return Object.freeze(template.map(fromTemplate));
  if (Object.getPrototypeOf(template) === Object.prototype) {
    const copy: Record<string, unknown> = { ...template };
    for (const name of Object.keys(copy)) if (typeof copy[name] === 'object') copy[name] = fromTemplate(copy[name]);
    return Object.freeze(copy);
  }
  if (template instanceof Set) return new Set(Array.from(template, fromTemplate));
  if (template instanceof Map)
    return new Map(Array.from(template, ([key, item]) => [fromTemplate(key), fromTemplate(item)]));
  // A date from before a test replaced `Date`.
  if (!ArrayBuffer.isView(template)) return new Date((template as Date).getTime());
  const bytes = new Uint8Array(template as Uint8Array);
  return Buffer.isBuffer(template) ? Buffer.from(bytes.buffer) : bytes;
}
