import { TablemeshError } from './error.js';
import { MAX_NAME_LENGTH } from './limits.js';

/** What one option may be. `expected` completes the sentence "… must be". */
export interface Rule {
  readonly expected: string;
  accepts(value: unknown): boolean;
}

export type Rules<Options> = { readonly [Name in keyof Options]-?: Rule };

/** Timers fire at once past this. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export function rule(expected: string, accepts: (value: unknown) => boolean): Rule {
  return { expected, accepts };
}

export function oneOf(...choices: readonly string[]): Rule {
  return rule(`one of ${choices.map((choice) => `'${choice}'`).join(', ')}`, (value) =>
    choices.includes(value as string),
  );
}

export function either(...rules: readonly Rule[]): Rule {
  return rule(rules.map(({ expected }) => expected).join(', or '), (value) => rules.some((one) => one.accepts(value)));
}

export function listOf(item: Rule): Rule {
  return rule(
    `an array in which each item is ${item.expected}`,
    (value) => Array.isArray(value) && [...value].every(item.accepts),
  );
}

export function wholeNumber(least: number): Rule {
  return rule(`a whole number from ${least}`, (value) => Number.isSafeInteger(value) && (value as number) >= least);
}

export const BOOLEAN = rule('true or false', (value) => typeof value === 'boolean');
export const FUNCTION = rule('a function', (value) => typeof value === 'function');
export const TEXT = rule('a string that is not empty', (value) => typeof value === 'string' && value !== '');
export const NAME = rule(
  `a string of 1 to ${MAX_NAME_LENGTH} characters`,
  (value) => TEXT.accepts(value) && (value as string).length <= MAX_NAME_LENGTH,
);
export const DURATION = rule(
  `a number of milliseconds from 1 to ${MAX_TIMER_MS}`,
  (value) => typeof value === 'number' && value >= 1 && value <= MAX_TIMER_MS,
);
export const TTL = rule(
  'a number of milliseconds above 0, or Infinity for no deadline',
  (value) => typeof value === 'number' && value > 0,
);

export function invalidOption(message: string): TablemeshError {
  return new TablemeshError('INVALID_OPTION', message);
}

/** The message never quotes the value, which may be a secret. */
export function checkArgument(call: string, name: string, value: unknown, { accepts, expected }: Rule): void {
  if (!accepts(value)) throw invalidOption(`${call}: ${name} must be ${expected}.`);
}

/** Refuses unknown and ill-typed options. An option set to `undefined` counts as left out. */
export function checkOptions<Options extends object>(
  call: string,
  options: Options | undefined,
  rules: Rules<Options>,
): Partial<Options> {
  if (options === undefined) return {};
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalidOption(`${call}: the options must be an object with any of: ${Object.keys(rules).join(', ')}.`);
  }
  for (const name in options) {
    if (!Object.hasOwn(rules, name)) {
      throw invalidOption(
        `${call}: unknown option ${JSON.stringify(name)}. It takes: ${Object.keys(rules).join(', ')}.`,
      );
    }
    if (options[name] !== undefined) checkArgument(call, name, options[name], rules[name]);
  }
  return options;
}
