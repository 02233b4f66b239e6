import { useEffect, useState } from 'preact/hooks';

/** All that tells one view from another. It is kept in the URL's fragment, which no server gets. */
export interface Route {
  page?: string;
  table?: string;
  type?: string;
  find?: string;
  sort?: string;
  /** The number of the page of rows, the member in whose order they are, and the slot at which it begins there. */
  n?: string;
  member?: string;
  from?: string;
  /** The open row. */
  key?: string;
  follow?: string;
  /** The page of the package's own tables, if those are unfolded. */
  inner?: string;
}

export function currentRoute(): Route {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

export function linkTo(route: Route): string {
  return `#${new URLSearchParams(Object.entries(route).filter(([, value]) => value))}`;
}

/** To this view, but for those changes. */
export function linkWith(changes: Route): string {
  return linkTo({ ...currentRoute(), ...changes });
}

/** With `replace`, Back does not return to the view that it leaves. */
export function go(changes: Route, replace = false): void {
  const link = linkWith(changes);
  if (link === linkWith({})) return;
  history[replace ? 'replaceState' : 'pushState'](null, '', link);
  dispatchEvent(new HashChangeEvent('hashchange'));
}

/** Of a link that anyone may have edited. */
export function wholeNumber(text: string | undefined, least: number): number {
  return /^\d{1,9}$/.test(text ?? '') ? Math.max(least, Number(text)) : least;
}

export function useRoute(): Route {
  const [, setHash] = useState(location.hash);
  useEffect(() => {
    const changed = (): void => setHash(location.hash);
    addEventListener('hashchange', changed);
    changed();
    return () => removeEventListener('hashchange', changed);
  }, []);
  return currentRoute();
}
