import type { Log } from '../../../base/log.js';
import type { Cancel, Runtime } from '../../../base/runtime.js';
import type { WaitOptions } from '../../../base/wait.js';
import type { Counters } from '../counters.js';

export interface Peers {
  /** Of those that are online. */
  names(): string[];
  /** The names of those that are online and have not fallen silent. */
  answering(): string[];
  /** Calls `stalled` if that peer stops answering, which takes it out of those until it is heard from. */
  watch(name: string, stalled: () => void): Cancel | undefined;
}

/** What counting a rate limit needs of a node. */
export interface LimitsHost {
  readonly name: string;
  readonly runtime: Runtime;
  readonly log: Log;
  readonly tables: { counters(name: string): Counters<string> };
  readonly life: { readonly ready: boolean; readonly closing: boolean; checkOpen(): void };
  readonly waits: {
    current(): Promise<void> | undefined;
    spread(): Promise<void>;
    catchUpBriefly(patienceMs: number, roundTrips: number): Promise<void>;
  };
  /** Absent for a local store. */
  readonly peers: Peers | undefined;
  readonly node: {
    readonly channels: {
      handle<Request>(topic: string, handler: (request: Request, sender: { from: string }) => unknown): unknown;
      request<Reply>(
        node: string,
        topic: string,
        request: unknown,
        options: WaitOptions & { priority?: 'high' },
      ): Promise<Reply>;
    };
    on(event: 'nodeup' | 'nodedown', listener: (member: { name: string }) => unknown): unknown;
    ready(): Promise<void>;
  };
  shared<State>(key: string, make: () => State): State;
}
