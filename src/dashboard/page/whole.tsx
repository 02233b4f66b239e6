import { useState } from 'preact/hooks';
import type { Address, FileView } from '../shapes.js';
import { Failure } from './parts.js';
import { ask } from './server.js';

/** Long enough for a browser to have begun the download. */
const KEEP_MS = 60_000;

/** The file is not named for the key, since a browser keeps a history of its downloads. */
function save(name: string, { extension, text }: FileView): void {
  const content = extension === 'bin' ? Uint8Array.from(atob(text), (byte) => byte.charCodeAt(0)) : text;
  const href = URL.createObjectURL(new Blob([content], { type: 'application/octet-stream' }));
  Object.assign(document.createElement('a'), { href, download: `${name}.${extension}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEEP_MS);
}

/** Copies or saves a value as it is now, with nothing cut. */
export function Whole({ address }: { address: Address }) {
  const [{ status, error }, setOutcome] = useState<{ status?: string; error?: string }>({});
  const take = (use: (file: FileView) => string | Promise<string>) => (): void => {
    setOutcome({ status: 'Reading…' });
    ask('file', address)
      .then(use)
      .then(
        (done) => setOutcome({ status: done }),
        ({ message }: Error) => setOutcome({ error: message }),
      );
  };
  const copy = take(async ({ extension, text }) => {
    await navigator.clipboard.writeText(text).catch(() => {
      throw new Error('The browser did not allow the copy. Use Save.');
    });
    return extension === 'bin' ? 'Copied, in base64' : 'Copied';
  });
  const download = take((file) => {
    save(address.table ?? 'config', file);
    return 'Saved';
  });
  return (
    <>
      <Failure error={error} />
      <footer>
        <small role="status">{status ?? 'The whole value'}</small>
        {/* A page that came over plain HTTP has no clipboard. */}
        {isSecureContext && (
          <button type="button" onClick={copy}>
            Copy
          </button>
        )}
        <button type="button" onClick={download}>
          Save
        </button>
      </footer>
    </>
  );
}
