import { onTestFinished } from 'vitest';

function urlOf(page, name, question) {
  const url = new URL(page);
  url.searchParams.set('ask', name);
  url.searchParams.set('q', JSON.stringify(question));
  return url;
}

/** Asks as the page does. A refusal gives `{ status, error }`. */
export async function ask(page, name, question = {}, headers = {}) {
  const response = await fetch(urlOf(page, name, question), { headers });
  const body = await response.json();
  return response.ok ? body : { status: response.status, ...body };
}

/** Resolves once the tail has begun. `lines` then fills. It renews as the page does, at the URL `renewAt`. */
export async function follow(page, table, { headers, renewAt = page } = {}) {
  const leaving = new AbortController();
  onTestFinished(() => leaving.abort());
  const { status, body } = await fetch(urlOf(page, 'tail', { table }), { signal: leaving.signal, headers });
  let text = '';
  const lines = () => text.split('\n').slice(0, -1).map(JSON.parse);
  const renewals = [];
  const ended = (async () => {
    for await (const part of body.pipeThrough(new TextDecoderStream())) {
      const seen = lines().length;
      text += part;
      for (const { renewal } of lines().slice(seen))
        if (renewal) ask(renewAt, 'renew', renewal, headers).then(({ status = 200 }) => renewals.push(status), String);
    }
  })().catch(() => {});
  return {
    status,
    lines,
    ended,
    /** The status of each. */
    renewals,
    changes: () => lines().flatMap(({ changes }) => changes),
    stop: () => leaving.abort(),
  };
}
