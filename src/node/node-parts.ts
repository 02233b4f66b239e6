import { invalidOption } from '../base/options.js';
import type { Catalog } from './catalog.js';
import type { Engine } from './engine.js';
import type { Problem } from './health.js';
import type { NodeSetup } from './node-options.js';
import type { Waits } from './waits.js';

/** What services and adapters use of a node beyond its public calls. Not exported from the package. */
export interface NodeParts {
  readonly engine: Engine;
  /** The brief waits, which a dead peer cannot fail. */
  readonly waits: Waits;
  /** Opens tables with reserved names, and merging rows. */
  readonly catalog: Catalog;
  readonly setup: NodeSetup;
  /** `close()` awaits these while the node still takes writes. */
  readonly beforeClose: Set<() => unknown>;
  /** `health()` adds what these return. */
  readonly problems: Set<() => Problem[]>;
}

/** `call` names the class that was given `node`, for the error. */
export function partsOf(call: string, node: unknown): NodeParts {
  const parts = (node as { parts?: NodeParts } | null | undefined)?.parts;
  if (!parts?.engine) throw invalidOption(`${call}: node must be what createNode returned.`);
  return parts;
}
