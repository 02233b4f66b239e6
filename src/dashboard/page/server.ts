import { useEffect, useState } from 'preact/hooks';
import type { Questions, TailView } from '../shapes.js';

const POLL_MS = 1000;
const ANSWER_MS = 15_000;

/** Asks the URL that served the page, with the parameters that it had, such as a token. */
async function request(name: string, question: object, signal: AbortSignal): Promise<Response> {
  const query = new URLSearchParams(location.search);
  query.set('ask', name);
  query.set('q', JSON.stringify(question));
  const response = await fetch(`?${query}`, { signal, redirect: 'manual' }).catch(() => {
    throw new Error("The dashboard's server does not answer.");
  });
  const isOurs = /json/.test(response.headers.get('content-type') ?? '');
  if (response.ok && isOurs) return response;
  const reason = isOurs ? (await response.json()).error : undefined;
  if (typeof reason === 'string') throw new Error(reason);
  throw new Error(
    response.status >= 500
      ? `The server answered ${response.status}.`
      : 'The server refused. Log in again, or open its new link.',
  );
}

export async function ask<Name extends keyof Questions>(
  name: Name,
  question: Questions[Name][0],
  signal: AbortSignal,
): Promise<Questions[Name][1]> {
  return (await request(name, question, AbortSignal.any([signal, AbortSignal.timeout(ANSWER_MS)]))).json();
}

export async function* tailOf(table: string, signal: AbortSignal): AsyncGenerator<TailView> {
  const { body } = await request('tail', { table }, signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = '', read = await reader?.read(); read && !read.done; read = await reader?.read()) {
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

/** Runs `step` again and again, a moment apart, until the component goes or `identity` changes. Hidden tabs rest. */
export function useRepeated(identity: string, step: (signal: AbortSignal) => Promise<void>): void {
  useEffect(() => {
    const leaving = new AbortController();
    (async () => {
      while (!leaving.signal.aborted) {
        if (!document.hidden) await step(leaving.signal);
        await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      }
    })();
    return () => leaving.abort();
  }, [identity]);
}

/** The latest answer to a question, which stays while later ones fail. */
export function useLive<Name extends keyof Questions>(
  name: Name,
  question: Questions[Name][0],
): { answer?: Questions[Name][1]; error?: string } {
  const identity = JSON.stringify([name, question]);
  const [state, setState] = useState<{ identity: string; answer?: Questions[Name][1]; error?: string }>({ identity });
  useRepeated(identity, async (signal) => {
    const news = await ask(name, question, signal).then(
      (answer) => ({ answer, error: undefined }),
      (error: Error) => ({ error: error.message }),
    );
    if (!signal.aborted) setState((old) => ({ ...(old.identity === identity && old), ...news, identity }));
  });
  return state.identity === identity ? state : {};
}
