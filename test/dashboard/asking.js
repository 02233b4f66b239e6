import { onTestFinished } from 'vitest';

function urlOf(page, name, question) {
  const url = new URL(page);
  url.searchParams.set('ask', name);
  url.searchParams.set('q', JSON.stringify(question));
  return url;
}

/** Asks as the page does. A refusal gives `{ status, error }`. */
export async function ask(page, name, question = {}) {
  const response = await fetch(urlOf(page, name, question));
  const body = await response.json();
  return response.ok ? body : { status: response.status, ...body };
}

/** Resolves once the tail has begun. `lines` then fills. */
export async function follow(page, table) {
  const leaving = new AbortController();
  onTestFinished(() => leaving.abort());
  const { status, body } = await fetch(urlOf(page, 'tail', { table }), { signal: leaving.signal });
  let text = '';
  const ended = (async () => {
    for await (const part of body.pipeThrough(new TextDecoderStream())) text += part;
  })().catch(() => {});
  const lines = () => text.split('\n').slice(0, -1).map(JSON.parse);
  return {
    status,
    lines,
    ended,
    changes: () => lines().flatMap(({ changes }) => changes),
    stop: () => leaving.abort(),
  };
}
