import { types } from 'node:util';
import { nameLabel, quote } from '../base/labels.js';
import type { Tree } from './shapes.js';

const MAX_PARTS = 2000;
const MAX_PARTS_OF_ONE = 200;
const MAX_TEXT = 2000;
const MAX_BYTES = 32;
const PREVIEW_LENGTH = 160;

function quoted(text: string): string {
  const more = text.length - MAX_TEXT;
  return quote(text.slice(0, MAX_TEXT)) + (more > 0 ? ` and ${more.toLocaleString('en-US')} more characters` : '');
}

function fieldOf(name: string): string {
  return name.length > MAX_TEXT ? quoted(name) : nameLabel(name);
}

function leafOf(value: unknown): Tree | undefined {
  if (typeof value === 'string') return { kind: 'text', text: quoted(value) };
  if (typeof value === 'number') return { kind: 'number', text: Object.is(value, -0) ? '-0' : String(value) };
  if (typeof value === 'bigint')
    return { kind: 'number', text: value > 1e300 || value < -1e300 ? 'a very large bigint' : `${value}n` };
  if (typeof value !== 'object' || value === null) return { kind: 'word', text: String(value) };
  if (types.isDate(value)) return { kind: 'word', text: value.toJSON() ?? 'Invalid Date' };
  if (!types.isUint8Array(value)) return undefined;
  const hex = Buffer.from(value.subarray(0, MAX_BYTES)).toString('hex');
  return { kind: 'word', text: `${value.length} bytes ${hex}${value.length > MAX_BYTES ? '…' : ''}` };
}

function contentOf(value: object): { name: string; size: number; parts: Iterable<[unknown, unknown]> } {
  if (Array.isArray(value)) return { name: 'Array', size: value.length, parts: value.entries() };
  if (types.isMap(value)) return { name: 'Map', size: value.size, parts: value };
  if (types.isSet(value)) return { name: 'Set', size: value.size, parts: [...value].entries() };
  const parts = Object.entries(value);
  return { name: 'Object', size: parts.length, parts };
}

/** As much of a value as a page can show. */
export function treeOf(value: unknown, budget = { parts: MAX_PARTS }): Tree {
  const leaf = leafOf(value);
  if (leaf) return leaf;
  const { name, size, parts: all } = contentOf(value as object);
  const parts: [string, Tree][] = [];
  for (const [key, part] of all) {
    if (parts.length === MAX_PARTS_OF_ONE || budget.parts-- <= 0) {
      parts.push(['…', { kind: 'word', text: `${(size - parts.length).toLocaleString('en-US')} more` }]);
      break;
    }
    parts.push([typeof key === 'string' ? fieldOf(key) : previewOf(key), treeOf(part, budget)]);
  }
  return { kind: 'container', text: `${name}(${size})`, parts };
}

function lineOf({ text, parts }: Tree): string {
  if (!parts) return text;
  if (/^(Array|Set)/.test(text)) return `[${parts.map(([, part]) => lineOf(part)).join(', ')}]`;
  return `{ ${parts.map(([name, part]) => `${name}: ${lineOf(part)}`).join(', ')} }`;
}

/** The start of a value, on one line. */
export function previewOf(value: unknown): string {
  const line = lineOf(treeOf(value, { parts: PREVIEW_LENGTH / 2 }));
  return line.length > PREVIEW_LENGTH ? `${line.slice(0, PREVIEW_LENGTH)}…` : line;
}
