import { render } from 'preact';
import { useEffect, useMemo, useRef } from 'preact/hooks';
import { nameLabel, visible } from '../../base/labels.js';
import type { ListName } from '../shapes.js';
import { History } from './history.js';
import { LISTS, List } from './list.js';
import { isOld, useAge, useLive } from './live.js';
import { Overview } from './overview.js';
import { Note } from './parts.js';
import { linkTo, useRoute } from './route.js';
import { ask, SILENT } from './server.js';
import { TablePage } from './table.js';
import { duration } from './words.js';

const history = new History();
const TABS = [['overview', 'Overview'], ...Object.entries(LISTS).map(([page, { title }]) => [page, title])];

function App() {
  const { page = '', table = '', type } = useRoute();
  const { answer: view, at, error } = useLive('cluster', (signal) => ask('cluster', {}, signal));
  const ageMs = useAge(at);
  const trouble = error ?? (isOld(ageMs) ? SILENT : undefined);
  useMemo(() => view && history.add(view), [view]);
  const list = Object.hasOwn(LISTS, page) ? (page as ListName) : undefined;
  const place = JSON.stringify(page === 'table' ? [table, type] : (list ?? 'overview'));
  const shown = useRef(place);
  useEffect(() => {
    const names = [page === 'table' ? table : list && LISTS[list].title, view?.cluster, 'tablemesh'];
    document.title = names.flatMap((name) => (name ? nameLabel(name) : [])).join(' · ');
    if (shown.current === place) return;
    shown.current = place;
    // An open row has taken the focus.
    if (document.activeElement?.closest('.opened')) return;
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
      <div class="notice" role="alert">
        {trouble !== undefined && (
          <p class="lost">
            <strong>{visible(trouble)}</strong>{' '}
            {view && <span aria-live="off">The figures are {duration(Math.max(1000, ageMs))} old.</span>}
          </p>
        )}
      </div>
      <main key={place} class={trouble === undefined ? '' : 'stale'}>
        {list ? (
          <List name={list} />
        ) : !view ? (
          <Note>Connecting…</Note>
        ) : page === 'table' ? (
          <TablePage
            name={table}
            view={view.tables.find((held) => held.table === table && (!type || held.type === type))}
          />
        ) : (
          <Overview view={view} history={history} isStale={trouble !== undefined} />
        )}
      </main>
    </>
  );
}

render(<App />, document.getElementById('app') as HTMLElement);
