import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { isHash } from '../../base/labels.js';
import type { Address, TableName, ValueView } from '../shapes.js';
import { useLive } from './live.js';
import { Age, Card, Failure, Note } from './parts.js';
import { currentRoute, go, linkWith } from './route.js';
import { ask } from './server.js';
import { ValueTree } from './tree.js';
import { Whole } from './whole.js';
import { bytes, lifetime } from './words.js';

const MAX_LABEL = 120;

/** A secret key's link is its hash, by which the row is found only with a walk through the table. A click spares that. */
let clicked: { link: string; label: string } | undefined;

/** Opens a row. A long key is cut in the middle, since keys often differ only at the end. */
export function KeyLink({ label, link }: { label: string; link: string | undefined }) {
  const text = (
    <bdi>{label.length > MAX_LABEL ? `${label.slice(0, MAX_LABEL / 2)}…${label.slice(-MAX_LABEL / 2)}` : label}</bdi>
  );
  if (link === undefined) return text;
  const isOpen = link === currentRoute().key;
  return (
    <a
      href={linkWith({ key: link })}
      data-key={link}
      aria-current={isOpen || undefined}
      onClick={() => {
        clicked = { link, label };
        if (isOpen) showOpened();
      }}
    >
      {text}
    </a>
  );
}

function showOpened(): void {
  const opened = document.querySelector<HTMLElement>('.opened');
  opened?.focus({ preventScroll: true });
  opened?.scrollIntoView({ block: 'nearest' });
}

/** A row that is too large to follow. It is read when the reader says so. */
function LargeValue({ address, version }: { address: Address; version: number | undefined }) {
  const [read, setRead] = useState<{ answer: ValueView | null; at: number }>();
  const [{ isReading, error }, setState] = useState<{ isReading?: boolean; error?: string }>({});
  const readNow = (): void => {
    setState({ isReading: true });
    ask('value', { ...address, whole: true }).then(
      (answer) => {
        setRead({ answer, at: Date.now() });
        setState({});
      },
      ({ message }: Error) => setState({ error: message }),
    );
  };
  const tree = read?.answer?.tree;
  const hasChanged = tree && read.answer?.version !== version;
  return (
    <>
      <Note>This row is too large to follow. Reading it holds up the dashboard's process for a moment.</Note>
      <footer>
        <small>
          {isReading ? 'Reading…' : tree && <Age at={read.at} always />} {hasChanged && 'The row has changed since.'}
        </small>
        <button type="button" onClick={readNow}>
          {tree ? 'Read it again' : 'Read it now'}
        </button>
      </footer>
      <Failure error={error} />
      {tree && (
        <div class={hasChanged ? 'stale' : undefined}>
          <ValueTree tree={tree} />
        </div>
      )}
    </>
  );
}

/** The open row, or with no `table` a key of the config. It takes the focus, and gives that back to the row's link. */
export function Value({ table, link }: { table?: TableName; link: string }) {
  const key = useRef(clicked?.link === link ? clicked.label : link);
  const addressOf = (): Address => ({ ...table, key: key.current, member: currentRoute().member });
  const { answer, at, error, isLoading } = useLive(
    link,
    async (signal) => {
      const found = await ask('value', addressOf(), signal);
      key.current = found?.label ?? key.current;
      return found;
    },
    () => isHash(key.current),
  );
  useLayoutEffect(() => {
    showOpened();
    return () => {
      // Once the page has been laid out without it.
      queueMicrotask(() => {
        if (currentRoute().key) return;
        const links = document.querySelectorAll<HTMLElement>('a[data-key]');
        ([...links].find(({ dataset }) => dataset.key === link) ?? document.querySelector('h1'))?.focus();
      });
    };
  }, []);
  // It has grown by the value.
  useLayoutEffect(() => {
    if (document.activeElement?.matches('.opened')) showOpened();
  }, [isLoading]);

  const close = (): void => go({ key: undefined });
  const tools = (
    <>
      <Age at={at} />
      <button type="button" onClick={close}>
        Close
      </button>
    </>
  );
  return (
    // biome-ignore lint/a11y/noStaticElementInteractions: it hears Escape from the controls inside it
    <div class="opened" tabIndex={-1} onKeyDown={(event) => event.key === 'Escape' && close()}>
      <Card title={table ? 'Row' : 'Setting'} tools={tools}>
        <Failure error={error} />
        {isLoading && <Note>Loading…</Note>}
        {answer === null && <Note>{table ? 'This row is gone.' : 'This key is not set.'}</Note>}
        {answer && (
          <>
            <dl class="facts">
              <dt>Key</dt>
              <dd class="code exact">{answer.label}</dd>
              {table && <dt>Expires</dt>}
              {table && <dd>{lifetime(answer)}</dd>}
              {answer.bytes !== undefined && <dt>Size</dt>}
              {answer.bytes !== undefined && <dd>{bytes(answer.bytes)}</dd>}
            </dl>
            {answer.tree ? (
              <ValueTree tree={answer.tree} />
            ) : (
              <LargeValue address={addressOf()} version={answer.version} />
            )}
            {answer.tree?.kind !== 'masked' && <Whole address={addressOf()} />}
          </>
        )}
      </Card>
    </div>
  );
}
