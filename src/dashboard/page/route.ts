import { useEffect, useState } from 'preact/hooks';

export function linkTo(route: Record<string, string>): string {
  return `#${new URLSearchParams(route)}`;
}

/** What the URL's fragment names. */
export function useRoute(): URLSearchParams {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener('hashchange', () => setHash(location.hash)), []);
  return new URLSearchParams(hash.slice(1));
}
