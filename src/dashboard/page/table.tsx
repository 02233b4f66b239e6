import { useState } from 'preact/hooks';
import type { Key, TableView } from '../shapes.js';
import { Changes } from './changes.js';
import { Badge } from './parts.js';
import { Rows } from './rows.js';
import { Value } from './value.js';
import { bytes, count, hitRate } from './words.js';

export function TablePage({ name, view }: { name: string; view: TableView | undefined }) {
  const [chosen, choose] = useState<Key>();
  return (
    <>
      <h1 tabIndex={-1}>
        <bdi>{name}</bdi> {view && <Badge state={view.type} />}
      </h1>
      <p class="lead">
        {view ? `${count(view.rows, 'row')}, ${bytes(view.bytes)}.` : 'The cluster has no such table.'}
        {view?.countsHits && ` Hit rate: ${hitRate(view)}, of ${count(view.hits + view.misses, 'read')}.`}
        {view?.masked && ` Its ${view.masked} are masked.`}
      </p>
      {view && (
        <div class="split">
          <Rows view={view} chosen={chosen} choose={choose} />
          <div class="side">
            {chosen !== undefined && (
              <Value
                key={JSON.stringify(chosen)}
                table={name}
                type={view.type}
                rowKey={chosen}
                close={() => choose(undefined)}
              />
            )}
            <Changes table={name} />
          </div>
        </div>
      )}
    </>
  );
}
