export { applyUpdate, Doc, decodeUpdate, encodeStateAsUpdate } from 'yjs';
