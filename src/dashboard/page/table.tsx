import type { TableView } from '../shapes.js';
import { Changes } from './changes.js';
import { Badge, Name, RevealHint } from './parts.js';
import { linkTo, useRoute } from './route.js';
import { Rows } from './rows.js';
import { Value } from './value.js';
import { bytes, count, hitRate } from './words.js';

export function TablePage({ name, view }: { name: string; view: TableView | undefined }) {
  const { key } = useRoute();
  return (
    <>
      <h1 tabIndex={-1}>
        <Name of={name} /> {view && <Badge state={view.type} />}
      </h1>
      <p class="lead">
        {view ? `${count(view.rows, 'row')}, ${bytes(view.bytes)} in memory.` : 'The cluster has no such table.'}
        {view?.countsHits && ` Hit rate: ${hitRate(view)}, of ${count(view.hits + view.misses, 'read')}.`}
        {view?.isConfig && (
          <>
            {' '}
            Each row is a change, which a later one may have overridden.{' '}
            <a href={linkTo({ page: 'config' })}>The present values</a> are on their own page.
          </>
        )}
        {view?.masked && (
          <>
            {' '}
            Its {view.masked} are masked. <RevealHint />
          </>
        )}
      </p>
      {view && (
        <div class="split">
          <Rows view={view} />
          <div class="side">
            {key && <Value key={key} table={{ table: name, type: view.type }} link={key} />}
            <Changes table={name} />
          </div>
        </div>
      )}
    </>
  );
}
