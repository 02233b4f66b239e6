import { readFileSync } from 'node:fs';
import { getBOMEncoding, normalizeEncoding, TextDecoder } from '@exodus/bytes/encoding.js';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { MODES } from '../admin/protocol.js';
import { TablemeshError } from '../base/error.js';
import { invalidOption, NAME, type Rule, rule, TEXT } from '../base/options.js';
import { MIN_SECRET_LENGTH } from '../cluster/secret.js';
import { arrayIn, spellKey } from '../codec/array-key.js';
import type { DiscoveryOption } from '../discovery/plan.js';
import { fileError } from '../disk/file-system.js';
import { wholeJson } from './rows/json-cursor.js';
import { fromTagged } from './rows/tagged-json.js';

/** Those that every command takes. */
export interface CommonFlags {
  peers?: string[];
  discovery?: DiscoveryOption;
  cluster?: string;
  secretFile?: string;
  timeout: number;
  json?: boolean;
}

const UNITS_MS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export function flagsOf<Own = object>(command: Command): CommonFlags & Own {
  return command.optsWithGlobals();
}

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

/** A parser that holds a flag to the rule of the option that it sets. */
export function obeying<Value = string>(
  rule: Rule,
  parse: (text: string) => unknown = String,
): (text: string) => Value {
  return (text) => {
    const value = parse(text);
    if (!rule.accepts(value)) throw new InvalidArgumentError(`It must be ${rule.expected}.`);
    return value as Value;
  };
}

export const parseName = obeying(NAME);

export function parseNames(text: string, earlier: string[] = []): string[] {
  return [...earlier, parseName(text)];
}

export function parseList(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}

export function parseDigits(text: string): number {
  return /^\d+$/.test(text) ? Number(text) : Number.NaN;
}

/** In milliseconds. A bare number is refused, since people would take it for seconds. */
export function parseDuration(text: string): number {
  const parts = /^(\d+(?:\.\d+)?(ms|s|m|h|d))+$/.test(text) ? [...text.matchAll(/([\d.]+)([a-z]+)/g)] : [];
  const ms = parts.reduce((sum, [, amount, unit]) => sum + Number(amount) * UNITS_MS[unit as keyof typeof UNITS_MS], 0);
  if (!(ms >= 1))
    throw new InvalidArgumentError('It must be a time above 0 with a unit, such as 500ms, 30s, 10m, 2h or 7d.');
  return Math.round(ms);
}

export function encodingOption(): Option {
  const known = rule(
    'the name of an encoding, such as windows-1252, shift_jis or utf-16le',
    (name) => name !== null && name !== 'replacement',
  );
  const help = 'of a file with no byte-order mark, such as windows-1252 (default: utf-8)';
  return new Option('--encoding <name>', help).argParser(obeying(known, normalizeEncoding));
}

/** `fallback` is only for the help. */
export function modeOption(fallback: string): Option {
  return new Option(
    '--mode <mode>',
    `keep adds only absent keys; overwrite lets the file win; replace also deletes the rows that the file lacks (default: ${fallback})`,
  ).choices(MODES);
}

/** It gives what the held keys may begin with. */
export function prefixOption(): Option {
  return new Option(
    '--prefix <text>',
    'only rows whose keys begin with this text, or with the parts of this JSON array',
  ).argParser((given) => {
    const text = obeying<string>(TEXT)(given);
    const parts = arrayIn(text);
    return (parts ? [text, parts] : [text]).map(spellKey);
  });
}

export function reviveOption(): Option {
  return new Option('--revive <time>', 'also load rows that have expired, to live this long').argParser(parseDuration);
}

/** Not a parser for commander, whose errors would quote the value. */
export function parseJson(what: string, text: string): unknown {
  const refusal = (why: string): TablemeshError =>
    invalidOption(`${what} is not valid JSON: ${why}. Quote it for the shell, as in '{"a":1}' or '"text"'.`);
  return wholeJson(text, refusal, fromTagged);
}

/**
 * One secret to a line: the current one, then those that are also accepted. Space around a line is nearly always an
 * editor's, but a member that was given `"$(cat file)"` has it in its secret. So such a line is taken both ways.
 */
export function readSecrets(path: string): string[] {
  let text: string;
  try {
    const bytes = readFileSync(path);
    text = new TextDecoder(getBOMEncoding(bytes) ?? 'utf-8', { fatal: true }).decode(bytes);
  } catch (error) {
    if (error instanceof TypeError) throw invalidOption(`The secret file ${path} is not valid text. Save it as UTF-8.`);
    throw fileError(`read the secret file ${path}`, error);
  }
  if (text.includes('\0')) {
    throw new TablemeshError(
      'INVALID_VALUE',
      `Cannot read the secret file ${path}: it is UTF-32, is UTF-16 with no byte-order mark, or holds a zero byte. Save it as UTF-8.`,
    );
  }
  const lines = text.split(/\r?\n/).filter((line) => line.trim() !== '');
  const isLongEnough = ({ length }: string): boolean => length >= MIN_SECRET_LENGTH;
  if (lines.length === 0 || !lines.every(isLongEnough)) {
    throw invalidOption(
      `${path} must hold one secret to a line, each of at least ${MIN_SECRET_LENGTH} characters of text.`,
    );
  }
  const trimmed = lines.flatMap((line) => line.split('\r')).map((line) => line.trim());
  return [...new Set([...lines, ...trimmed.filter(isLongEnough)])];
}

export const checkPath = obeying(rule('a path that is not empty', TEXT.accepts));

/** Of a file that is read, for messages. */
export function nameOf(path: string): string {
  return path === '-' ? 'standard input' : path;
}
