import { useState } from 'preact/hooks';
import type { Key, TableName, Tree } from '../shapes.js';
import { Card, Failure, Note } from './parts.js';
import { ask, useLive } from './server.js';
import { bytes, lifetime } from './words.js';

const OPEN_DEPTH = 3;

function Branch({ name, tree: { kind, text, parts }, depth }: { name?: string; tree: Tree; depth: number }) {
  const line = (
    <>
      {name !== undefined && <bdi class="field">{name}</bdi>}
      <bdi class={kind}>{text}</bdi>
    </>
  );
  if (!parts?.length) return <div class="leaf">{line}</div>;
  // Given only as it is made, so that a refresh does not undo what the reader opened or closed.
  const start = (element: HTMLDetailsElement | null): void => {
    if (element && !element.dataset.started)
      Object.assign(element, { open: depth < OPEN_DEPTH }).dataset.started = 'yes';
  };
  return (
    <details ref={start}>
      <summary>{line}</summary>
      {parts.map(([field, part], at) => (
        <Branch key={at} name={field} tree={part} depth={depth + 1} />
      ))}
    </details>
  );
}

/** A row that is too large to follow. It is read when the reader says so. */
function LargeValue({ question }: { question: TableName & { key: Key } }) {
  const [{ tree, error }, setRead] = useState<{ tree?: Tree; error?: string }>({});
  const read = (): Promise<void> =>
    ask('value', { ...question, whole: true }, new AbortController().signal).then(
      (answer) => setRead({ tree: answer?.tree }),
      (failure: Error) => setRead({ error: failure.message }),
    );
  return (
    <>
      <Note>This row is too large to follow. Reading it holds up the dashboard's process for a moment.</Note>
      <button type="button" onClick={read}>
        Read it now
      </button>
      <Failure error={error} />
      {tree && <Root tree={tree} />}
    </>
  );
}

function Root({ tree }: { tree: Tree }) {
  return (
    <div class="tree code">
      <Branch tree={tree} depth={0} />
    </div>
  );
}

export function Value({ table, type, rowKey, close }: TableName & { rowKey: Key; close(): void }) {
  const question = { table, type, key: rowKey };
  const { answer, error } = useLive('value', question);
  const closer = (
    <button type="button" onClick={close}>
      Close
    </button>
  );
  return (
    <Card title="Row" tools={closer}>
      <Failure error={error} />
      {answer === null && <Note>This row is gone.</Note>}
      {answer && (
        <>
          <dl class="facts">
            <dt>Key</dt>
            <dd class="code">{typeof rowKey === 'number' ? `${rowKey} (a number)` : answer.label}</dd>
            <dt>Expires</dt>
            <dd>{lifetime(answer)}</dd>
            {answer.bytes !== undefined && <dt>Size</dt>}
            {answer.bytes !== undefined && <dd>{bytes(answer.bytes)}</dd>}
          </dl>
          {answer.tree ? <Root tree={answer.tree} /> : <LargeValue question={question} />}
        </>
      )}
    </Card>
  );
}
