import { readFileSync, writeFileSync } from 'node:fs';
import { buildSync } from 'esbuild';

const BUNDLED = ['preact', 'uplot'];

function bundle(file) {
  const options = {
    entryPoints: [`src/dashboard/page/${file}`],
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
  };
  return buildSync({ ...options, legalComments: 'none', write: false }).outputFiles[0].text;
}

/** Writes the dashboard's page as a module of two strings, in both builds, with the licences of what it takes in. */
export function buildPage() {
  const licences = BUNDLED.map((name) => `${name}\n\n${readFileSync(`node_modules/${name}/LICENSE`, 'utf8')}`).join(
    '\n',
  );
  // A browser makes every line end a line feed before it checks the policy's hash.
  const script = `/*\n${licences}*/\n${bundle('main.tsx')}`.replaceAll('\r', '');
  const parts = Object.entries({ SCRIPT: script, STYLE: bundle('style.css') });
  const module = (declare) => parts.map(([name, text]) => `${declare}${name} = ${JSON.stringify(text)};\n`).join('');
  writeFileSync('dist/dashboard/built-page.js', module('export const '));
  writeFileSync('dist/require/dashboard/built-page.js', module('exports.'));
}
