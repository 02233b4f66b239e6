import type { Tree } from '../shapes.js';

const OPEN_DEPTH = 3;
/** From here on a level is indented by less, so that a narrow window has room for the text. */
const DEEP = 5;

function Branch({ name, tree, depth, isOnly }: { name?: string; tree: Tree; depth: number; isOnly?: boolean }) {
  const { kind, text, parts } = tree;
  const line = (
    <>
      {name !== undefined && (
        <span>
          <bdi>{name}</bdi>:{' '}
        </span>
      )}
      <bdi class={kind}>{text}</bdi>
    </>
  );
  if (!parts?.length) return <div class="leaf">{line}</div>;
  // Given only as it is made, so that a refresh does not undo what the reader opened or closed.
  const start = (element: HTMLDetailsElement | null): void => {
    if (element && !element.dataset.started)
      Object.assign(element, { open: depth < OPEN_DEPTH || isOnly }).dataset.started = 'yes';
  };
  const isChain = parts.filter(([, part]) => part.parts?.length).length === 1;
  return (
    <details ref={start} class={depth < DEEP ? undefined : 'deep'}>
      <summary>{line}</summary>
      {parts.map(([field, part], at) => (
        <Branch key={at} name={field} tree={part} depth={depth + 1} isOnly={isChain} />
      ))}
    </details>
  );
}

/** A value's first levels are unfolded, and so is a container that has no other beside it. */
export function ValueTree({ tree }: { tree: Tree }) {
  return (
    <div class="tree code">
      <Branch tree={tree} depth={0} />
    </div>
  );
}
