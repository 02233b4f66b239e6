import { KEY_HEADER, type Questions, type TailView } from '../shapes.js';

/** For a question that the reader asked for, whose answer may be a row of many megabytes. */
const WHOLE_MS = 120_000;
const ANSWER_MS = 15_000;

export const IS_COMMAND = document.body.dataset.server === 'command';

const STOPPED = IS_COMMAND
  ? 'The dashboard has stopped. Run tablemesh dashboard again, and open the new link that it prints.'
  : "The dashboard's server cannot be reached. This page keeps trying.";
const REFUSED = IS_COMMAND
  ? 'This link is of a dashboard that has stopped. Open the new link that tablemesh dashboard printed.'
  : 'Your login was refused. Log in again.';
export const SILENT = 'The dashboard gets no answer. This page keeps trying.';

/** The member that the question named, or that was answering it, can no longer. */
export class MemberLeft extends Error {}

/** Asks the URL that served the page, with the parameters that it had, such as a token. */
async function request(name: string, question: object, signal: AbortSignal): Promise<Response> {
  const { key, find, ...rest } = question as { key?: string; find?: string };
  const query = new URLSearchParams(location.search);
  query.set('ask', name);
  query.set('q', JSON.stringify(rest));
  // Only what a header cannot hold is escaped, to keep a long key within the server's limit.
  const headers = { [KEY_HEADER]: JSON.stringify({ key, find }).replace(/[^ -$&-~]+/g, encodeURI) };
  const response = await fetch(`?${query}`, { signal, headers, redirect: 'manual' }).catch(() => {
    throw new Error(signal.aborted ? SILENT : STOPPED);
  });
  const { ok, status, type } = response;
  const isJson = /json/.test(response.headers.get('content-type') ?? '');
  if (ok && isJson) return response;
  // A login page may come in place of the answer, or by a redirect.
  if (ok || status === 401 || status === 403 || type === 'opaqueredirect') throw new Error(REFUSED);
  const reason = isJson ? (await response.json().catch(() => {}))?.error : undefined;
  if (typeof reason !== 'string') throw new Error(`The dashboard's server answered ${status}. This page keeps trying.`);
  if (status === 410) throw new MemberLeft(`${reason} This page goes on with another.`);
  throw new Error(status === 503 ? `The cluster is out of reach. ${reason} This page keeps trying.` : reason);
}

export async function ask<Name extends keyof Questions>(
  name: Name,
  question: Questions[Name][0],
  leaving?: AbortSignal,
): Promise<Questions[Name][1]> {
  const signal = leaving ? AbortSignal.any([leaving, AbortSignal.timeout(ANSWER_MS)]) : AbortSignal.timeout(WHOLE_MS);
  const response = await request(name, question, signal);
  return response.json().catch(() => {
    throw new Error(SILENT);
  });
}

export async function* tailOf(table: string, signal: AbortSignal): AsyncGenerator<TailView> {
  const { body } = await request('tail', { table }, signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  // A feed that breaks is over, and the request for a new one says why.
  const next = () => reader?.read().catch(() => undefined);
  for (let rest = '', read = await next(); read && !read.done; read = await next()) {
    const lines = (rest + read.value).split('\n');
    rest = lines.pop() ?? '';
    for (const line of lines) {
      const view: TailView = JSON.parse(line);
      // The next may get through. If none does the tail ends, and the request for a new one says why.
      if (view.renewal) ask('renew', view.renewal, signal).catch(() => {});
      yield view;
    }
  }
}
