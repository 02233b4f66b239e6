import { useRef, useState } from 'preact/hooks';
import type { ChangeView } from '../shapes.js';
import { Badge, Card, Failure, Note } from './parts.js';
import { tailOf, useRepeated } from './server.js';
import { count } from './words.js';

const KEPT = 100;

export function Changes({ table }: { table: string }) {
  const [isOn, setOn] = useState(false);
  const [lines, setLines] = useState<(ChangeView & { id: number; time: string })[]>([]);
  const [skipped, setSkipped] = useState(0);
  const [error, setError] = useState<string>();
  const [isLive, setLive] = useState(false);
  const lastId = useRef(0);
  useRepeated(String(isOn), async (signal) => {
    if (!isOn) return;
    try {
      for await (const batch of tailOf(table, signal)) {
        const time = new Date().toLocaleTimeString('en-GB');
        const added = batch.changes.map((change) => ({ ...change, time, id: ++lastId.current })).reverse();
        setLines((old) => [...added, ...old].slice(0, KEPT));
        setSkipped((old) => old + batch.skipped);
        setError(batch.error);
        setLive(true);
      }
    } catch (failure) {
      if (!signal.aborted) setError((failure as Error).message);
    }
    setLive(false);
  });
  const toggle = (
    <button type="button" class={isOn ? '' : 'main'} onClick={() => setOn(!isOn)}>
      {isOn ? 'Pause' : 'Follow'}
    </button>
  );
  return (
    <Card title="Changes" tools={toggle}>
      <Failure error={isOn ? error : undefined} />
      {lines.length === 0 && (
        <Note>
          {isLive
            ? 'Waiting for a change…'
            : isOn
              ? 'Connecting…'
              : 'Follow this table to see each set, delete and expiry as it happens.'}
        </Note>
      )}
      {skipped > 0 && <Note>{count(skipped, 'change')} came too fast to show.</Note>}
      <ol class="changes">
        {lines.map(({ id, time, kind, label, preview }) => (
          <li key={id}>
            <small>{time}</small> <Badge state={kind} /> <bdi class="code">{label}</bdi>
            <div class="code preview">{preview}</div>
          </li>
        ))}
      </ol>
    </Card>
  );
}
