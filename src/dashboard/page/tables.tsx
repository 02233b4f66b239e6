import { type ClusterView, LIST_ROWS, type TableView } from '../shapes.js';
import { Card, Grid, Name, Note, Pager } from './parts.js';
import { go, linkTo, useRoute, wholeNumber } from './route.js';
import { bytes, count, hitRate, number } from './words.js';

const COLUMNS = [
  { name: 'Table', kind: 'name' },
  { name: 'Type' },
  { name: 'Rows', kind: 'figure' },
  { name: 'Memory', kind: 'figure' },
  { name: 'Hit rate', kind: 'figure' },
];

function isInner({ table }: TableView): boolean {
  return table.startsWith('tablemesh:live:') && !/^tablemesh:live:(next|use-cache):/.test(table);
}

function tableRow(view: TableView) {
  const { table, type, rows } = view;
  const link = (
    <a href={linkTo({ page: 'table', table, type })}>
      <Name of={table} />
    </a>
  );
  return {
    id: `${type} ${table}`,
    cells: [link, type, number(rows), bytes(view.bytes), view.countsHits ? hitRate(view) : ''],
  };
}

/** `field` is the part of the route that has the number of its page. */
function Paged({ tables, field }: { tables: TableView[]; field: 'n' | 'inner' }) {
  const page = wholeNumber(useRoute()[field], 1);
  return (
    <>
      <Grid columns={COLUMNS} rows={tables.slice((page - 1) * LIST_ROWS, page * LIST_ROWS).map(tableRow)} />
      <Pager page={page} total={tables.length} turn={(to) => go({ [field]: to })} />
    </>
  );
}

export function Tables({ view: { tables, via } }: { view: ClusterView }) {
  const isUnfolded = Boolean(useRoute().inner);
  const [own, inner] = [tables.filter((table) => !isInner(table)), tables.filter(isInner)];
  const holder = (
    <small>
      As <Name of={via} /> holds them
    </small>
  );
  return (
    <Card title="Tables" tools={holder}>
      {own.length > 0 ? <Paged tables={own} field="n" /> : <Note>The cluster has no tables yet.</Note>}
      {inner.length > 0 && (
        <details
          class="inner"
          open={isUnfolded}
          onToggle={({ currentTarget: { open } }) => open !== isUnfolded && go({ inner: open ? '1' : undefined }, true)}
        >
          <summary>{count(inner.length, 'table')} of the package's own</summary>
          <Paged tables={inner} field="inner" />
        </details>
      )}
    </Card>
  );
}
