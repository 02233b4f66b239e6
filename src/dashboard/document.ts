import { createHash } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { SCRIPT, STYLE } from './built-page.js';

const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32" fill="#3b6fe0"><path d="M16 7 7 24h18z" fill="none" stroke="#3b6fe0" stroke-width="2"/><circle cx="16" cy="7" r="5"/><circle cx="7" cy="24" r="5"/><circle cx="25" cy="24" r="5"/></svg>`;

function hashOf(source: string): string {
  return `'sha256-${createHash('sha256').update(source).digest('base64')}'`;
}

/** The whole page as one answer, so that it works under any path, and the policy that allows just its own code. */
export function makeDocument(isCommand: boolean): { html: string; gzipped: Buffer; policy: string } {
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>tablemesh</title>
<link rel="icon" href="data:image/svg+xml,${encodeURIComponent(ICON)}">
<style>${STYLE}</style>
<body data-server="${isCommand ? 'command' : 'app'}">
<noscript>The dashboard needs JavaScript.</noscript>
<div id="app"></div>
<script type="module">${SCRIPT}</script>
`;
  const policy = [
    "default-src 'none'",
    `script-src ${hashOf(SCRIPT)}`,
    `style-src ${hashOf(STYLE)}`,
    "connect-src 'self'",
    'img-src data:',
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ].join('; ');
  return { html, gzipped: gzipSync(html), policy };
}
