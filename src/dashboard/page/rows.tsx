import { useEffect, useState } from 'preact/hooks';
import { isHash } from '../../base/labels.js';
import type { RowsView, TableView } from '../shapes.js';
import { useLive } from './live.js';
import { Age, Card, Failure, Grid, Name, Note, Step } from './parts.js';
import { currentRoute, go, type Route, useRoute, wholeNumber } from './route.js';
import { KeyLink } from './value.js';
import { walk } from './walk.js';
import { bytes, lifetime, number } from './words.js';

const TYPING_MS = 200;
/** A page that took a look at more slots than this is read again only when the reader says so. */
const MAX_LIVE_SLOTS = 20_000;
const FIRST_PAGE: Route = { n: undefined, from: undefined };
const COLUMNS = [
  { name: 'Key', kind: 'code key' },
  { name: 'Value', kind: 'code preview' },
  { name: 'Size', kind: 'figure' },
  { name: 'Expires', kind: 'figure' },
];

/** What is searched for. The route has it, unless it could be a secret key: then that has the hash of the row found. */
function useSearch({ isSecret }: TableView): [find: string, search: (text: string) => void, hasTyped: boolean] {
  const route = useRoute();
  const [typed, setTyped] = useState<string>();
  useEffect(() => {
    const forget = (): void => setTyped(undefined);
    addEventListener('popstate', forget);
    return () => removeEventListener('popstate', forget);
  }, []);
  const search = (text: string): void => {
    const { find, n } = currentRoute();
    setTyped(text);
    // Back leaves a search, and does not go through it letter by letter.
    go({ ...FIRST_PAGE, find: isSecret && !isHash(text) ? undefined : text }, Boolean(find) && !n);
  };
  return [(isSecret ? typed : undefined) ?? route.find ?? '', search, typed !== undefined];
}

export function Rows({ view }: { view: TableView }) {
  const { table, type, masked, isSecret } = view;
  const route = useRoute();
  const [find, search, hasTyped] = useSearch(view);
  const largest = route.sort === 'size' && !masked;
  const page = largest ? 1 : wholeNumber(route.n, 1);
  const [refreshes, setRefreshes] = useState(0);
  const [soFar, setSoFar] = useState<RowsView & { identity: string }>();
  const [left, setLeft] = useState<{ member: string; identity: string }>();
  const identity = JSON.stringify([find, largest, page, refreshes]);
  const { answer, at, error, isLoading } = useLive(
    identity,
    async (signal) => {
      if (hasTyped && find !== '' && page === 1) await new Promise((resolve) => setTimeout(resolve, TYPING_MS));
      signal.throwIfAborted();
      const { member, from } = currentRoute();
      const terms = { table, type, find, largest, page, member, slot: page > 1 ? wholeNumber(from, 0) : 0 };
      const found = await walk(terms, signal, (part) => setSoFar({ ...part, identity }));
      if (member !== undefined && found.member !== member) setLeft({ member, identity });
      return found;
    },
    ({ looked }) => looked > MAX_LIVE_SLOTS,
  );
  // The link names the member, so that the order stays whichever process a load balancer picks.
  useEffect(() => {
    if (isLoading || !answer || currentRoute().table !== table) return;
    if (answer.member !== currentRoute().member) go({ member: answer.member, from: undefined }, true);
    const [first] = answer.rows;
    if (isSecret && find !== '' && first && (masked || first.label === find))
      go({ find: first.link ?? first.label }, Boolean(currentRoute().find));
  }, [answer]);

  const partial = isLoading && soFar?.identity === identity ? soFar : undefined;
  const { rows = [] } = (partial?.rows.length ? partial : answer) ?? {};
  const isOutdated = isLoading && !partial?.rows.length;
  const next = isLoading ? undefined : answer?.next;
  const status = isLoading && (partial ? `Searching… ${number(100 * partial.progress)}%` : 'Loading…');
  const hint = masked === 'keys and values' ? 'Find a whole session id' : 'Find a key or a prefix';
  const tools = (
    <>
      {status ? <span class="badge warn">{status}</span> : <Age at={at} />}
      {!masked && (
        <button
          type="button"
          class={largest ? 'main' : ''}
          aria-pressed={largest}
          onClick={() => go({ ...FIRST_PAGE, sort: largest ? undefined : 'size' })}
        >
          Largest
        </button>
      )}
      <input
        type="search"
        autocomplete="off"
        spellcheck={false}
        aria-label={hint}
        placeholder={hint}
        value={find}
        onInput={({ currentTarget }) => search(currentTarget.value)}
      />
    </>
  );
  return (
    <Card title="Rows" tools={tools}>
      <Failure error={error} />
      {left?.identity === identity && (
        <Note>
          <Name of={left.member} /> no longer answers. These rows are from another member, whose order may differ.
        </Note>
      )}
      {rows.length > 0 && (
        <div class={isOutdated ? 'rows loading' : 'rows'} inert={isOutdated}>
          <Grid
            columns={COLUMNS}
            rows={rows.map((row) => ({
              id: row.label,
              cells: [
                <KeyLink key="key" label={row.label} link={row.link} />,
                row.preview || <small>Open the row to see it</small>,
                row.bytes === undefined ? '' : bytes(row.bytes),
                lifetime(row),
              ],
            }))}
          />
        </div>
      )}
      {!isLoading && answer?.rows.length === 0 && (
        <Note>{page > 1 ? 'No more rows.' : find === '' ? 'The table is empty.' : 'No key matches.'}</Note>
      )}
      <footer>
        <small>
          {status || (largest ? 'The largest first' : `Page ${number(page)}`)}
          {!status && answer && (
            <>
              , as <Name of={answer.member} /> holds them <Age at={at} />
            </>
          )}
        </small>
        <Step label="Refresh" take={() => setRefreshes(refreshes + 1)} />
        <Step label="First" take={page > 1 && (() => go(FIRST_PAGE))} />
        <Step
          label="Previous"
          take={page > 1 && (() => go({ ...FIRST_PAGE, n: page > 2 ? String(page - 1) : undefined }))}
        />
        <Step
          label="Next"
          take={next && (() => go({ n: String(page + 1), member: next.member, from: String(next.slot) }))}
        />
      </footer>
    </Card>
  );
}
