import { render } from 'preact';
import { useEffect, useMemo, useRef } from 'preact/hooks';
import type { ListName } from '../shapes.js';
import { History } from './history.js';
import { LISTS, List } from './list.js';
import { Overview } from './overview.js';
import { Note } from './parts.js';
import { linkTo, useRoute } from './route.js';
import { useLive } from './server.js';
import { TablePage } from './table.js';

const history = new History();
const TABS = [['overview', 'Overview'], ...Object.entries(LISTS).map(([page, { title }]) => [page, title])];

function App() {
  const route = useRoute();
  const { answer: view, error } = useLive('cluster', {});
  useMemo(() => view && history.add(view), [view]);
  const [page, table, type] = ['page', 'table', 'type'].map((name) => route.get(name) ?? '');
  const list = Object.hasOwn(LISTS, page) ? (page as ListName) : undefined;
  const place = String(route);
  const shown = useRef(place);
  useEffect(() => {
    document.title = [page === 'table' ? table : list && LISTS[list].title, view?.cluster, 'tablemesh']
      .filter(Boolean)
      .join(' · ');
    if (shown.current === place) return;
    shown.current = place;
    document.querySelector('h1')?.focus();
    scrollTo(0, 0);
  }, [place, view?.cluster]);

  return (
    <>
      <header class="top">
        <strong>tablemesh</strong>
        <nav aria-label="Pages">
          {TABS.map(([name, title]) => (
            <a
              key={name}
              href={linkTo({ page: name })}
              aria-current={name === (list ?? 'overview') ? 'page' : undefined}
            >
              {title}
            </a>
          ))}
        </nav>
      </header>
      <div role="alert">
        {error !== undefined && (
          <p class="lost">
            <strong>The cluster is out of reach.</strong> {error} This page keeps trying.
          </p>
        )}
      </div>
      <main key={place} class={error === undefined ? '' : 'stale'}>
        {list ? (
          <List name={list} />
        ) : !view ? (
          <Note>Connecting…</Note>
        ) : page === 'table' ? (
          <TablePage name={table} view={view.tables.find((held) => held.table === table && held.type === type)} />
        ) : (
          <Overview view={view} history={history} />
        )}
      </main>
    </>
  );
}

render(<App />, document.getElementById('app') as HTMLElement);
