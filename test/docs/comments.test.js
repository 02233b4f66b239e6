import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, SUBPATHS } from '../package/manifest.js';

/** The declaration of a name that a `.d.ts` file exports or imports, with the comment above it. */
function find(file, name) {
  const text = readFileSync(file, 'utf8');
  const own = new RegExp(`^(?:export )?(?:default )?declare (?:abstract )?(class|function) ${name}\\b`, 'm').exec(text);
  if (own) {
    const body = own[1] === 'class' ? text.slice(own.index, text.indexOf('\n}\n', own.index)) : '';
    return { file, name, hasComment: text.slice(0, own.index).endsWith('*/\n'), body };
  }
  const from = new RegExp(`^(?:import|export) [^;]*\\b${name}\\b[^;]* from '(\\.[^']*)\\.js';`, 'm').exec(text);
  return from && find(join(dirname(file), `${from[1]}.d.ts`), name);
}

/** With those of its base class. An editor shows the comment of a call's first overload for the others too. */
function bareCallsOf({ file, name, body }) {
  const calls = [...body.matchAll(/(\*\/)?\n {4}(?:get |static )?(?!constructor)([a-z]\w*)[<(]/g)];
  const base = /^.* class \w+(?:<.*?>)? extends (\w+)/.exec(body);
  const inherited = base && find(file, base[1]);
  return [
    ...calls
      .filter(([, comment, call], at) => !comment && calls[at - 1]?.[2] !== call)
      .map(([, , call]) => `${name}.${call}`),
    ...(inherited ? bareCallsOf(inherited) : []),
  ];
}

test.each([...SUBPATHS])('each function, class and method of %s has a doc comment', (_, target) => {
  const file = join(ROOT, target.require.types);
  const names = readFileSync(file, 'utf8').matchAll(/^export (?:type )?\{(.*?)\}|declare (?:class|function) (\w+)/gms);
  const declared = [...names]
    .flatMap(([, list, one]) => (list ?? one).match(/\w+/g) ?? [])
    .map((name) => find(file, name));
  const found = declared.filter(Boolean);
  expect(found.length).toBeGreaterThan(0);
  expect(found.flatMap((one) => [...(one.hasComment ? [] : [one.name]), ...bareCallsOf(one)])).toEqual([]);
});
