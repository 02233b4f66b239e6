// How users' names and keys are spelled, so that no two look alike. It imports nothing, since the page uses it too.

type Key = string | number | readonly (string | number)[];

/** What shows as nothing or as a space, breaks the line, or turns the text around. */
const UNSEEN = /(?! )[\p{Other}\p{Separator}\p{Default_Ignorable_Code_Point}\u2800]/gu;

function escaped(text: string): string {
  return text.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** For a sentence that may hold a user's text. */
export function visible(text: string): string {
  return text.replace(UNSEEN, escaped);
}

/** As JSON, in which every character shows. */
export function quote(key: Key): string {
  return visible(JSON.stringify(key));
}

/** An accent can be a part of its letter or follow it, and both look the same. */
function quoteExactly(key: Key): string {
  const text = quote(key);
  return text === text.normalize() ? text : text.replace(/[^ -~]/g, escaped);
}

/** As it is, unless some of it would not show. */
export function nameLabel(name: string): string {
  const isPlain = !/^$|^[ "]| $| {2}/.test(name) && visible(name) === name && name === name.normalize();
  return isPlain ? name : quoteExactly(name);
}

/** The same, and a text is also quoted where it could be taken for a number or an array. */
export function keyLabel(key: Key): string {
  return typeof key === 'string' && keyIn(key) === key ? nameLabel(key) : quoteExactly(key);
}

/** Whether the text is how a finite number prints. */
export function isNumber(text: string): boolean {
  return Number.isFinite(Number(text)) && String(Number(text)) === text;
}

/** The key that a label spells. Any other text is that text. */
export function keyIn(label: string): Key {
  if (!/^["[]/.test(label)) return isNumber(label) ? Number(label) : label;
  try {
    const key: unknown = JSON.parse(label);
    const isPart = (part: unknown): boolean => typeof part === 'string' || Number.isFinite(part);
    return !Array.isArray(key) || (key.length > 0 && key.every(isPart)) ? (key as Key) : label;
  } catch {
    return label;
  }
}

/** Whether it is what stands for a secret key. */
export function isHash(label: string): boolean {
  return /^•••• [\da-f]{16}$/.test(label);
}
