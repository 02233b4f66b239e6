/** Starts members one by one, each joining the first. `prime` runs on the first while it is still alone. */
export async function startCluster({ scope, start }, size, prime) {
  const writer = await start(scope);
  const address = await writer.call('found');
  await prime?.(writer);
  const replicas = [];
  while (replicas.length < size - 1) {
    const replica = await start(scope);
    await replica.call('join', { address });
    replicas.push(replica);
  }
  await writer.call('linked', { replicas: replicas.length });
  return new Cluster(writer, replicas, address);
}

/** Each call writes rows that are new to the cluster, and fails unless every replica then holds them. */
class Cluster {
  #written = 0;

  constructor(writer, replicas, address) {
    this.writer = writer;
    this.replicas = replicas;
    this.address = address;
  }

  /** Rows a second, from the first write until every replica has acknowledged the last. */
  async rate(count, shape) {
    return (count / (await this.#write('write', count, shape))) * 1000;
  }

  /** The median, in µs, of writing one row and waiting for every replica. */
  async latency(count, shape) {
    return (await this.#write('acked', count, shape)) * 1000;
  }

  async #write(call, count, shape) {
    const range = { from: this.#written, count, ...shape };
    const ms = await this.writer.call(call, range);
    this.#written += count;
    await Promise.all(this.replicas.map((replica) => replica.call('check', { ...range, size: this.#written })));
    return ms;
  }
}
