import { randomUUID } from 'node:crypto';
import { checkRequest, LEASE_MS, type Reply, type Request, type RequestName, topicOf } from '../admin/protocol.js';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { silentLog } from '../base/log.js';
import { MAX_TIMER_MS } from '../base/options.js';
import { realRuntime } from '../base/real-runtime.js';
import { DEFAULT_SETTINGS } from '../base/settings.js';
import { Channels } from '../cluster/channels.js';
import type { Target } from '../cluster/dialer.js';
import type { Link } from '../cluster/link.js';
import { Mesh, type MeshEvents } from '../cluster/mesh.js';
import { WsEndpoint } from '../cluster/ws-endpoint.js';
import { fromEnvironment } from '../node/options.js';
import { beforeExit } from './exit.js';
import { type CommonFlags, DEFAULT_ADDRESS, readSecrets } from './flags.js';
import { peersOf } from './peers.js';

/** A member bears two of these of silence. Reading one large row may hold this process up for a while. */
const HEARTBEAT_MS = 2500;
const SETTINGS = { ...DEFAULT_SETTINGS, heartbeatMs: HEARTBEAT_MS, downAfterMs: 4 * HEARTBEAT_MS };
const LEAVE_MS = 1000;
/** The member waits for as long as `--timeout`, and then needs time to say what it waited for. */
const ANSWER_MS = 5000;
const MAX_WAIT_MS = 2 ** 30;

/** A command's link to one member, which runs its requests. The client holds no rows, and no member lists it. */
export class Client {
  readonly name = `client-${randomUUID()}`;
  readonly log = silentLog(realRuntime);
  readonly cluster: string;
  readonly mesh: Mesh;
  readonly #channels = new Channels(this);
  readonly #timeoutMs: number;
  readonly #timers: NodeJS.Timeout[] = [];
  /** Takes back the leave at exit. */
  readonly #stay: () => void;
  #member: Link | undefined;
  #changed = (): void => {};

  /** The link lasts until it is closed, or the process exits. `known` are addresses to dial beside those of the flags. */
  static async open(flags: CommonFlags, known: readonly string[] = []): Promise<Client> {
    const secrets = flags.secretFile ? readSecrets(flags.secretFile) : [fromEnvironment('secret') ?? []].flat();
    const client = new Client(flags.cluster ?? fromEnvironment('cluster') ?? 'default', secrets, flags.timeout);
    const { name, cluster, log } = client;
    try {
      const given = await peersOf(flags, { name, cluster, log, secrets: () => secrets }).catch((error) => {
        if (known.length === 0) throw error;
        return [];
      });
      await client.#link([...new Set([...given, ...known])], secrets.length > 0);
      return client;
    } catch (error) {
      client.close();
      throw error;
    }
  }

  private constructor(cluster: string, secrets: readonly string[], timeoutMs: number) {
    const { name, log } = this;
    this.cluster = cluster;
    this.#timeoutMs = timeoutMs;
    this.mesh = new Mesh(
      { name, cluster, origin: realRuntime.randomId(), client: true },
      new WsEndpoint(undefined, { cluster, secrets, log }),
      { runtime: realRuntime, settings: SETTINGS, log },
      this.#meshEvents(),
    );
    this.#timers.push(setInterval(() => this.mesh.beat(), HEARTBEAT_MS));
    this.#stay = beforeExit(() => this.#leave());
  }

  /** The name of the member. */
  get member(): string {
    return (this.#member as Link).name;
  }

  checkOpen(): void {}

  close(): void {
    for (const timer of this.#timers) clearTimeout(timer);
    this.#stay();
    this.mesh.close(false, () => {});
  }

  async ask<Name extends RequestName>(
    name: Name,
    request: Request<Name>,
    timeoutMs = this.#timeoutMs,
  ): Promise<Reply<Name>> {
    // Checked here too, so that a member which refuses a field must be of a release that lacks it.
    checkRequest(name, request);
    // A signal ends the wait, since `TIMEOUT` may be the member's own answer.
    const options = { channel: 'data', signal: AbortSignal.timeout(timeoutMs), timeoutMs: MAX_TIMER_MS } as const;
    try {
      return await this.#channels.request(this.member, topicOf(name), request, options);
    } catch (error) {
      throw this.#explain(error, timeoutMs);
    }
  }

  /** For a request that has the member wait, for up to `--timeout`. */
  askToWait<Name extends 'backup' | 'recovery' | 'recover'>(
    name: Name,
    request: Omit<Request<Name>, 'timeoutMs'>,
  ): Promise<Reply<Name>> {
    const timeoutMs = Math.min(this.#timeoutMs, MAX_WAIT_MS);
    return this.ask(name, { ...request, timeoutMs } as Request<Name>, timeoutMs + ANSWER_MS);
  }

  /** Dials all at once, and keeps the first that has joined its cluster, or failing that any. */
  async #link(peers: readonly string[], hasSecret: boolean): Promise<void> {
    const { mesh } = this;
    this.#member = await new Promise<Link>((resolve, reject) => {
      const decide = (late: boolean): void => {
        const links = [...mesh.links.values()];
        const { unreached } = mesh.dialer;
        const over = late || unreached.every(({ failures }) => failures > 0);
        const link = links.find(({ hello }) => hello?.established) ?? (over ? links[0] : undefined);
        if (link) resolve(link);
        else if (over) reject(unreachable(unreached, hasSecret));
      };
      this.#changed = () => decide(false);
      this.#timers.push(setTimeout(() => decide(true), Math.min(this.#timeoutMs, SETTINGS.downAfterMs)));
      for (const peer of peers) mesh.dialer.add(peer, { seed: true });
    });
    // A later run of the member would know nothing of this command's work.
    mesh.dialer.stop();
    this.#changed = () => {
      for (const link of mesh.links.values()) if (link !== this.#member) link.close();
    };
    this.#changed();
    this.#timers.push(setInterval(() => this.ask('renew', {}).catch(() => {}), LEASE_MS / 6));
  }

  async #leave(): Promise<void> {
    if (this.#member) await this.ask('leave', {}, LEAVE_MS).catch(() => {});
    await new Promise<void>((resolve) => this.mesh.close(false, resolve));
  }

  #meshEvents(): MeshEvents {
    return {
      up: () => this.#changed(),
      down: (link) => {
        this.#channels.unlinked(link);
        this.mesh.dialer.stop();
      },
      message: (link, message, stream) => {
        if (message.kind === 'reply') this.#channels.receive(link, message, stream);
      },
      drained: () => {},
      unlinked: () => this.#changed(),
    };
  }

  #explain(error: unknown, timeoutMs: number): unknown {
    const { name, label } = this.#member as Link;
    const member = `the member ${name} at ${label}`;
    const code = codeOf(error);
    if (code === 'NODE_DOWN' || code === 'CLOSED')
      return new TablemeshError('NODE_DOWN', `Lost ${member}. Run the command again, or name another in --peers.`);
    if (code === 'ABORTED')
      return new TablemeshError(
        'TIMEOUT',
        `No answer from ${member} within ${timeoutMs} ms. Raise --timeout, or name another in --peers.`,
      );
    if (code === 'NO_HANDLER' || code === 'INVALID_OPTION')
      return new TablemeshError(
        'PROTOCOL_MISMATCH',
        `The release of ${member} is too old for this command. Run the tablemesh that it has installed.`,
      );
    return error;
  }
}

const REASONS: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'nothing listens there',
  ECONNRESET: 'it closed the connection',
  ENOTFOUND: 'no such host',
  EAI_AGAIN: 'the host could not be looked up',
  EHOSTUNREACH: 'no route to the host',
  ENETUNREACH: 'no route to the network',
};

/** Why none of a client's peers let it in. One that refused says more than one that was not there. */
function unreachable(targets: readonly Target[], hasSecret: boolean): TablemeshError {
  const refusal = targets.find(({ error }) =>
    ['AUTH_FAILED', 'PROTOCOL_MISMATCH', 'FILE_ERROR'].includes(codeOf(error) ?? ''),
  );
  if (!refusal) {
    const tried = targets.slice(0, 5).map(({ address, error }) => `${address} (${reasonOf(error)})`);
    const local = targets.every(({ address }) => address === DEFAULT_ADDRESS)
      ? ' For nodes that find each other on this host, add --discovery local, and --cluster if they name one.'
      : '';
    return new TablemeshError(
      'NODE_DOWN',
      `No cluster answers at ${tried.join(', ') || 'that address'}. Name a live member in --peers or TABLEMESH_PEERS, or start one with tablemesh serve.${local}`,
    );
  }
  const { address, error } = refusal;
  if (codeOf(error) !== 'AUTH_FAILED') return error as TablemeshError;
  const { cause } = error as TablemeshError;
  return new TablemeshError(
    'AUTH_FAILED',
    codeOf(cause) === 'WRONG_CLUSTER'
      ? `${messageOf(cause)} Name it in --cluster or TABLEMESH_CLUSTER.`
      : `${address} ${hasSecret ? 'refused the secret' : 'needs a secret'}. Put the cluster's in TABLEMESH_SECRET, or give --secret-file.`,
  );
}

function reasonOf(error: unknown): string {
  const code = codeOf(error) ?? '';
  if (!error) return 'no answer';
  if (code.startsWith('ERR_SSL') || code === 'EPROTO') return 'what listens there is not a tablemesh node';
  return REASONS[code] ?? messageOf(error).replace(/^It /, 'it ').replace(/\.$/, '');
}
