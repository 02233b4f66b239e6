import type { Member } from './member.js';
import type { Scope } from './scope.js';

export interface Starter {
  readonly scope: Scope;
  start(scope: Scope): Promise<Member>;
}

/** Starts members one by one, each joining the first. `prime` runs on the first while it is still alone. */
export async function startCluster(
  { scope, start }: Starter,
  size: number,
  prime?: (writer: Member) => unknown,
): Promise<Cluster> {
  const writer = await start(scope);
  const address = await writer.call<string>('found');
  await prime?.(writer);
  const replicas: Member[] = [];
  while (replicas.length < size - 1) {
    const replica = await start(scope);
    await replica.call('join', { address });
    replicas.push(replica);
  }
  await writer.call('linked', { replicas: replicas.length });
  return new Cluster(writer, replicas, address);
}

/** Each call writes rows that are new to the cluster, and fails unless every replica then holds them. */
export class Cluster {
  readonly writer: Member;
  readonly replicas: readonly Member[];
  readonly address: string;
  /** The rows that it holds. */
  written = 0;

  constructor(writer: Member, replicas: readonly Member[], address: string) {
    this.writer = writer;
    this.replicas = replicas;
    this.address = address;
  }

  /** Rows a second, from the first write until every replica has acknowledged the last. */
  async rate(count: number, shape: object): Promise<number> {
    return (count / (await this.#write('write', count, shape))) * 1000;
  }

  /** The median, in µs, of writing one row and waiting for every replica. */
  async latency(count: number, shape?: object): Promise<number> {
    return (await this.#write('acked', count, shape)) * 1000;
  }

  async #write(call: string, count: number, shape: object | undefined): Promise<number> {
    const range = { from: this.written, count, ...shape };
    const ms = await this.writer.call(call, range);
    this.written += count;
    await Promise.all(this.replicas.map((replica) => replica.call('check', { ...range, size: this.written })));
    return ms;
  }
}
