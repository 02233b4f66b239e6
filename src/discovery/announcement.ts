import { createHmac, timingSafeEqual } from 'node:crypto';
import { parseAddress } from '../cluster/address.js';
import { stretch } from '../cluster/secret.js';
import type { DiscoveryContext } from './discovery.js';

/** A node's address, signed. It names its host, so a copy that is sent from elsewhere leads to the same node. */
export interface Announcement {
  readonly address: string;
  /** One for each of the node's secrets, so that nodes find each other while the secret is rotated. */
  readonly proofs: readonly string[];
}

/** Signs and checks the announcements of one cluster. */
export class Signer {
  readonly #cluster: string;
  readonly #keys: readonly Buffer[];

  static async of({ cluster, secrets }: DiscoveryContext): Promise<Signer> {
    if (secrets().length === 0) throw new Error('It needs a secret. Set the secret option, or TABLEMESH_SECRET.');
    const keys = secrets().map(async (secret) => (await stretch(secret, 'discovery')).key);
    return new Signer(cluster, await Promise.all(keys));
  }

  private constructor(cluster: string, keys: readonly Buffer[]) {
    this.#cluster = cluster;
    this.#keys = keys;
  }

  sign(address: string): Announcement {
    const text = JSON.stringify([this.#cluster, address]);
    return { address, proofs: this.#keys.map((key) => createHmac('sha256', key).update(text).digest('base64url')) };
  }

  /** Whether `heard`, which may be anything, is from a node of this cluster. */
  accepts(heard: unknown): heard is Announcement {
    const { address, proofs } = (heard ?? {}) as Partial<Announcement>;
    if (!parseAddress(address)?.port || !Array.isArray(proofs)) return false;
    const own = this.sign(address as string).proofs.map((proof) => Buffer.from(proof));
    return proofs.some((proof) => {
      const theirs = Buffer.from(typeof proof === 'string' ? proof : '');
      return own.some((expected) => expected.length === theirs.length && timingSafeEqual(expected, theirs));
    });
  }
}
