import { useEffect, useState } from 'preact/hooks';

const POLL_MS = 1000;
const TICK_MS = 250;
/** Answers come about 2.5 s apart while a member is frozen. */
const OLD_MS = 4000;

export function isOld(ageMs: number): boolean {
  return ageMs >= OLD_MS;
}

/** How long ago that time was, in whole seconds. It renders the component anew as they pass. */
export function useAge(at: number | undefined): number {
  const ageOf = (): number => (at === undefined ? 0 : 1000 * Math.max(0, Math.floor((Date.now() - at) / 1000)));
  const [, setAge] = useState(0);
  useEffect(() => {
    const timer = setInterval(() => setAge(ageOf()), TICK_MS);
    return () => clearInterval(timer);
  }, [at]);
  return ageOf();
}

/**
 * Runs `step` again and again, a moment apart, until it gives `'done'`, the component goes or `identity` changes.
 * Hidden tabs rest.
 */
export function useRepeated(identity: string, step: (signal: AbortSignal) => Promise<'done' | undefined>): void {
  useEffect(() => {
    const leaving = new AbortController();
    (async () => {
      while (!leaving.signal.aborted && (document.hidden || (await step(leaving.signal)) !== 'done'))
        await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    })();
    return () => leaving.abort();
  }, [identity]);
}

export interface Live<Answer> {
  answer?: Answer;
  /** When it came. */
  at?: number;
  error?: string;
  /** The answer is to an earlier question, or there is none yet. */
  isLoading: boolean;
}

/** The latest answer to the question that `identity` names, which stays while later ones fail. */
export function useLive<Answer>(
  identity: string,
  load: (signal: AbortSignal) => Promise<Answer>,
  isFinal?: (answer: Answer) => boolean,
): Live<Answer> {
  const [state, setState] = useState<{ identity?: string; answer?: Answer; at?: number; error?: string }>({});
  useRepeated(identity, async (signal) => {
    try {
      const answer = await load(signal);
      if (!signal.aborted) setState({ identity, answer, at: Date.now() });
      return isFinal?.(answer) ? 'done' : undefined;
    } catch (failure) {
      const error = (failure as Error).message;
      if (!signal.aborted) setState((old) => ({ ...(old.identity === identity && old), identity, error }));
      return undefined;
    }
  });
  return state.identity === identity ? { ...state, isLoading: false } : { answer: state.answer, isLoading: true };
}
