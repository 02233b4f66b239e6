import { useEffect, useState } from 'preact/hooks';
import type { Cursor, Key, RowsView, RowView, TableView } from '../shapes.js';
import { Card, Failure, Grid, Note } from './parts.js';
import { ask } from './server.js';
import { bytes, lifetime, number } from './words.js';

const PAGE_ROWS = 25;
const TYPING_MS = 200;
const RETRY_MS = 2000;
const COLUMNS = [
  { name: 'Key', kind: 'code key' },
  { name: 'Value', kind: 'code preview' },
  { name: 'Size', kind: 'figure' },
  { name: 'Expires', kind: 'figure' },
];

type LoadedRows = RowsView & { isWhole: boolean; error?: string };

/** One page of rows. It fills as a search goes through the table. */
function usePage({ table, type }: TableView, walk: { find: string; starts: Cursor[] }): LoadedRows {
  const [page, setPage] = useState<LoadedRows>({ rows: [], progress: 0, isWhole: false });
  const [tries, setTries] = useState(0);
  useEffect(() => {
    const leaving = new AbortController();
    const load = async (): Promise<void> => {
      const rows: RowView[] = [];
      for (let from = walk.starts.at(-1), isWhole = false; !isWhole; ) {
        const part = await ask(
          'rows',
          { table, type, find: walk.find, from, limit: PAGE_ROWS - rows.length },
          leaving.signal,
        );
        rows.push(...part.rows);
        from = part.next;
        isWhole = !from || rows.length >= PAGE_ROWS;
        setPage({ ...part, rows: [...rows], isWhole });
      }
    };
    const failed = ({ message }: Error): void => {
      if (leaving.signal.aborted) return;
      setPage({ rows: [], progress: 0, isWhole: true, error: message });
      timer = setTimeout(() => setTries(tries + 1), RETRY_MS);
    };
    setPage((old) => ({ ...old, next: undefined }));
    let timer = setTimeout(() => load().catch(failed), walk.find !== '' && walk.starts.length === 0 ? TYPING_MS : 0);
    return () => {
      clearTimeout(timer);
      leaving.abort();
    };
  }, [walk, tries]);
  return page;
}

export function Rows({ view, chosen, choose }: { view: TableView; chosen: Key | undefined; choose(key: Key): void }) {
  const [walk, setWalk] = useState({ find: '', starts: [] as Cursor[] });
  const { find, starts } = walk;
  const { rows, next, progress, isWhole, error } = usePage(view, walk);
  const hint = view.masked === 'keys and values' ? 'Find a whole session id' : 'Find a key or a prefix';
  const finder = (
    <input
      type="search"
      aria-label={hint}
      placeholder={hint}
      value={find}
      onInput={({ currentTarget }) => setWalk({ find: currentTarget.value, starts: [] })}
    />
  );
  const keyCell = ({ key, label }: RowView) =>
    key === undefined ? (
      label
    ) : (
      <button type="button" class="link" aria-pressed={key === chosen} onClick={() => choose(key)}>
        {label === '' ? '""' : label}
      </button>
    );
  // Not `disabled`, which would take the focus from a keyboard's reader.
  const pager = (label: string, to: Cursor[] | false | undefined) => (
    <button type="button" aria-disabled={!to} onClick={() => to && setWalk({ find, starts: to })}>
      {label}
    </button>
  );
  return (
    <Card title="Rows" tools={finder}>
      <Failure error={error} />
      {rows.length > 0 && (
        <div class="rows">
          <Grid
            columns={COLUMNS}
            rows={rows.map((row, at) => ({
              id: String(at),
              cells: [
                keyCell(row),
                row.preview || <small>Open the row to see it</small>,
                row.bytes === undefined ? '' : bytes(row.bytes),
                lifetime(row),
              ],
            }))}
          />
        </div>
      )}
      {!isWhole && <Note>{progress > 0 ? `Searching… ${number(100 * progress)}%` : 'Loading…'}</Note>}
      {isWhole && rows.length === 0 && !error && (
        <Note>{starts.length > 0 ? 'No more rows.' : find === '' ? 'The table is empty.' : 'No key matches.'}</Note>
      )}
      <footer>
        <small>Page {number(starts.length + 1)}</small>
        {pager('Refresh', starts)}
        {pager('First', starts.length > 0 && [])}
        {pager('Previous', starts.length > 0 && starts.slice(0, -1))}
        {pager('Next', isWhole && next && [...starts, next])}
      </footer>
    </Card>
  );
}
