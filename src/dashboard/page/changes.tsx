import { useRef, useState } from 'preact/hooks';
import type { ChangeView } from '../shapes.js';
import { useRepeated } from './live.js';
import { Age, Badge, Card, Failure, Note } from './parts.js';
import { go, useRoute } from './route.js';
import { tailOf } from './server.js';
import { count } from './words.js';

const KEPT = 100;

/** Without a change, it stands for a time in which the table was not followed. */
interface Line {
  id: number;
  time: string;
  change?: ChangeView;
}

export function Changes({ table }: { table: string }) {
  const isOn = Boolean(useRoute().follow);
  const [lines, setLines] = useState<Line[]>([]);
  const [skipped, setSkipped] = useState(0);
  const [error, setError] = useState<string>();
  const [isLive, setLive] = useState(false);
  const [heardAt, setHeardAt] = useState<number>();
  const lastId = useRef(0);
  const hasFollowed = useRef(false);
  useRepeated(String(isOn), async (signal) => {
    if (!isOn) return 'done';
    let hasGap = hasFollowed.current;
    try {
      for await (const batch of tailOf(table, signal)) {
        const time = new Date().toLocaleTimeString('en-GB');
        const changes = [...(hasGap ? [undefined] : []), ...batch.changes];
        const added = changes.map((change) => ({ change, time, id: ++lastId.current })).reverse();
        [hasGap, hasFollowed.current] = [false, true];
        setLines((old) => [...added, ...old].slice(0, KEPT));
        setSkipped((old) => old + batch.skipped);
        setError(batch.error);
        setHeardAt(Date.now());
        setLive(true);
      }
    } catch (failure) {
      if (!signal.aborted) setError((failure as Error).message);
    }
    setLive(false);
    return undefined;
  });
  const tools = (
    <>
      <Age at={heardAt} />
      <button type="button" class={isOn ? '' : 'main'} onClick={() => go({ follow: isOn ? undefined : '1' }, true)}>
        {isOn ? 'Pause' : 'Follow'}
      </button>
    </>
  );
  return (
    <Card title="Changes" tools={tools}>
      <Failure error={isOn ? error : undefined} />
      {isOn && !isLive && <Note>Connecting…</Note>}
      {lines.length === 0 && isOn && isLive && <Note>Waiting for a change…</Note>}
      {lines.length === 0 && !isOn && <Note>Follow this table to see each set, delete and expiry as it happens.</Note>}
      {skipped > 0 && <Note>{count(skipped, 'change')} came too fast to show.</Note>}
      <ol class="changes">
        {lines.map(({ id, time, change }) => (
          <li key={id}>
            <small>{time}</small>{' '}
            {change ? (
              <>
                <Badge state={change.kind} /> <bdi class="code exact">{change.label}</bdi>
                <div class="code preview">{change.preview}</div>
              </>
            ) : (
              <small>Following again. Changes before this may have been missed.</small>
            )}
          </li>
        ))}
      </ol>
    </Card>
  );
}
