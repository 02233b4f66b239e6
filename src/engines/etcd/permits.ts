import type { Etcd3, IKeyValue } from 'etcd3';
import { messageOf, type TablemeshError } from '../../base/error.js';
import { Lease } from '../../consensus/lease.js';
import type { CoordinatorHost, Lock, Permits } from '../../coordination/coordinator.js';
import { EtcdClient, type EtcdSetup, keysFrom } from './client.js';

/** One lease of etcd's, and the locks that hang on it. */
interface Grant {
  readonly id: string;
  readonly lease: Lease;
  /** The keys that are held, or being taken. */
  readonly keys: Set<string>;
  /** A request went unanswered, so etcd may hold a lock for this lease that no task does. */
  doubtful: boolean;
}

/** The part of an etcd lease that tasks run for. The rest is their time to stop. */
const USED = 0.75;
const RENEWALS_PER_LEASE = 8;
const RETRY_MS = 200;
/** The part of a lease for which a lock's failure is the refusal, unless another lock is answered. */
const REMEMBERED = 0.25;

/** A lease in etcd for this node, renewed all the time, and a key on it for each singleton or partition. */
export class EtcdPermits implements Permits {
  readonly #client: EtcdClient;
  readonly #host: CoordinatorHost;
  readonly #leaseMs: number;
  readonly #changed: () => void;
  readonly #locks: string;
  #grant: Grant | undefined;
  #failure: TablemeshError | undefined;
  /** Kept apart, since an etcd that is out of space takes no lock and still renews the lease. */
  #lockFailure: { readonly error: TablemeshError; readonly until: number } | undefined;
  /** It holds the process open: a node that stands by for a singleton may have nothing else that does. */
  #timer: NodeJS.Timeout | undefined;
  #closed: Promise<void> | undefined;

  constructor(setup: EtcdSetup, host: CoordinatorHost, changed: () => void) {
    this.#client = new EtcdClient(setup, host.cluster);
    this.#host = host;
    this.#leaseMs = setup.leaseMs;
    this.#changed = changed;
    this.#locks = `${this.#client.prefix}locks/`;
    this.#keepUp();
  }

  get lease(): Lease | undefined {
    return this.#grant?.lease;
  }

  get refusal(): TablemeshError | undefined {
    const failed = this.#lockFailure;
    const isRecent = failed && this.#host.runtime.monotonic() < failed.until;
    return this.#failure ?? this.lease?.reason ?? (isRecent ? failed.error : undefined);
  }

  /** The token is the revision at which the key was written. etcd's revisions only grow, whoever its leader is. */
  async lock(given: string): Promise<Lock | undefined> {
    // As it reads back from etcd, which has no lone surrogates.
    const name = Buffer.from(given).toString();
    const grant = this.#grant;
    if (!grant?.lease.held || grant.keys.has(name)) return undefined;
    const key = Buffer.from(this.#locks + name);
    grant.keys.add(name);
    try {
      const { succeeded, header } = await this.#client.once(({ kv }) =>
        kv.txn({
          compare: [{ key, target: 'Create', result: 'Equal', create_revision: 0 }],
          success: [{ request_put: { key, value: Buffer.from(this.#host.name), lease: grant.id } }],
        }),
      );
      this.#lockFailure = undefined;
      const release = async (): Promise<void> => {
        await this.#remove({ key, mod_revision: header.revision }).catch(() => {
          grant.doubtful = true;
        });
        grant.keys.delete(name);
      };
      if (succeeded) return { token: Number(header.revision), release };
    } catch (error) {
      grant.doubtful = true;
      if (!this.#closed) this.#host.log.warn('Could not take a lock in etcd', { reason: messageOf(error) });
      const until = this.#host.runtime.monotonic() + REMEMBERED * this.#leaseMs;
      this.#lockFailure = { error: this.#client.unavailable(messageOf(error), error), until };
    }
    grant.keys.delete(name);
    return undefined;
  }

  /** A lease that still has locks is left to run out: their tasks have not stopped. */
  close(): Promise<void> {
    this.#closed ??= (async () => {
      const grant = this.#grant;
      clearTimeout(this.#timer);
      grant?.lease.end(this.#client.unavailable('the node is closed'));
      if (grant?.keys.size === 0)
        await this.#client.once(({ leaseClient }) => leaseClient.leaseRevoke({ ID: grant.id })).catch(() => {});
      this.#client.close();
    })();
    return this.#closed;
  }

  async #keepUp(): Promise<void> {
    try {
      const grant = this.#grant;
      await this.#client.any((member) => (grant?.lease.held ? this.#renew(member, grant) : this.#begin(member)));
      this.#failure = undefined;
    } catch (error) {
      this.#failure = error as TablemeshError;
      if (!this.#closed) this.#host.log.warn('Could not keep a lease in etcd', { reason: messageOf(error) });
    }
    if (this.#closed) return;
    const delayMs = this.#failure || !this.lease?.held ? RETRY_MS : this.#leaseMs / RENEWALS_PER_LEASE;
    this.#timer = setTimeout(() => this.#keepUp(), delayMs);
  }

  /** Counted from before the request is sent, which is before etcd starts its own count. */
  #endsAt(): number {
    return this.#host.runtime.monotonic() + USED * this.#leaseMs;
  }

  async #begin({ leaseClient }: Etcd3): Promise<void> {
    const endsAt = this.#endsAt();
    const { ID: id } = await leaseClient.leaseGrant({ TTL: Math.ceil(this.#leaseMs / 1000) });
    if (this.#closed) return;
    const lapse = (): TablemeshError => this.#failure ?? this.#client.unavailable('its lease was not renewed in time');
    const lease = new Lease(this.#host.runtime, endsAt, lapse, this.#changed);
    this.#grant = { id, lease, keys: new Set(), doubtful: false };
    this.#changed();
  }

  async #renew({ kv, leaseClient }: Etcd3, grant: Grant): Promise<void> {
    const endsAt = this.#endsAt();
    const stream = await leaseClient.leaseKeepAlive();
    const seconds = await new Promise<number>((resolve, reject) => {
      stream.on('data', ({ TTL }) => resolve(Number(TTL)));
      stream.on('error', reject);
      stream.on('end', () => reject(new Error('It did not answer a renewal.')));
      stream.write({ ID: grant.id });
      stream.end();
    });
    if (seconds <= 0) return grant.lease.end(this.#client.unavailable('it has ended the lease of this node'));
    // A leader renews by itself, even one that has been cut off and replaced. A read needs its quorum.
    // It is not `keys_only`, from which etcd 3.7 leaves out the lease.
    const { kvs } = await kv.range({ ...keysFrom(this.#locks), count_only: !grant.doubtful });
    grant.lease.extend(endsAt);
    for (const stray of kvs) {
      const isOurs = stray.lease === grant.id && !grant.keys.has(stray.key.toString().slice(this.#locks.length));
      if (isOurs) this.#remove(stray).catch(() => {});
    }
  }

  /** Only as it was written then: a request that arrives late must not remove a later holder's lock. */
  #remove({ key, mod_revision }: Pick<IKeyValue, 'key' | 'mod_revision'>): Promise<unknown> {
    return this.#client.any(({ kv }) =>
      kv.txn({
        compare: [{ key, target: 'Mod', result: 'Equal', mod_revision }],
        success: [{ request_delete_range: { key } }],
      }),
    );
  }
}
