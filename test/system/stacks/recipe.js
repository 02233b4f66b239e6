import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../package/manifest.js';

/** The code of a page of docs/guides/recipes: the files, which name themselves in a first comment, and the commands. */
export function recipe(name) {
  const page = readFileSync(join(ROOT, 'docs/guides/recipes', `${name}.md`), 'utf8');
  const blocks = Array.from(page.matchAll(/^```(\w+)\n(.*?)^```/gms), ([, language, code]) => ({ language, code }));
  const [shell, scripts] = [true, false].map((isShell) =>
    blocks.filter(({ language }) => language !== 'diff' && (language === 'sh') === isShell),
  );
  return {
    page,
    files: Object.fromEntries(scripts.map(({ code }) => [/^\/\/ (\S+)\n/.exec(code)[1], code])),
    /** The one command that includes `text`. */
    command(text) {
      const found = shell.filter(({ code }) => code.includes(text));
      if (found.length !== 1) throw new Error(`${found.length} commands of ${name}.md include ${text}.`);
      return found[0].code.trim();
    },
  };
}
