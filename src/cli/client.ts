import { checkRequest, LEASE_MS, type Reply, type Request, type RequestName } from '../admin/protocol.js';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { silentLog } from '../base/log.js';
import { realRuntime } from '../base/real-runtime.js';
import { Admin } from '../client/admin.js';
import { Connection } from '../client/connection.js';
import { setUpClient, type Wording } from '../client/options.js';
import { beforeExit } from './exit.js';
import { type CommonFlags, readSecrets } from './flags.js';

/** The member waits for as long as `--timeout`, and then needs time to say what it waited for. */
const ANSWER_MS = 5000;
const MAX_WAIT_MS = 2 ** 30;
/** For what a command has asked, and its link, to leave at its exit. */
const LEAVE_MS = 1000;

const WORDING: Wording = {
  peers: '--peers or TABLEMESH_PEERS',
  cluster: '--cluster or TABLEMESH_CLUSTER',
  secret: 'TABLEMESH_SECRET or --secret-file',
  local: '--discovery local, and --cluster if they name one',
};

/** It lasts until the process exits. One that `stays` keeps to its first member. */
export async function connectWith(
  { peers, discovery, cluster, secretFile, timeout }: CommonFlags,
  stays: boolean,
): Promise<Connection> {
  const setup = setUpClient({
    peers,
    discovery,
    cluster,
    secret: secretFile ? readSecrets(secretFile) : undefined,
    timeoutMs: timeout,
  });
  const connection = new Connection({
    ...setup,
    log: silentLog(realRuntime),
    wording: WORDING,
    isOperator: true,
    stays,
  });
  beforeExit(() => Promise.race([connection.close(), new Promise((resolve) => setTimeout(resolve, LEAVE_MS))]));
  await connection.start();
  return connection;
}

/** A command's requests to one member, with errors that say what an operator can do. */
export class Client extends Admin {
  static async open(flags: CommonFlags): Promise<Client> {
    const client = new Client(await connectWith(flags, true));
    setInterval(() => client.ask('renew', {}).catch(() => {}), LEASE_MS / 6);
    return client;
  }

  /** For a request that has the member wait, for up to `--timeout`. */
  askToWait<Name extends 'backup' | 'recovery' | 'recover'>(
    name: Name,
    request: Omit<Request<Name>, 'timeoutMs'>,
  ): Promise<Reply<Name>> {
    const timeoutMs = Math.min(this.connection.setup.timeoutMs, MAX_WAIT_MS);
    return this.send(name, { ...request, timeoutMs } as Request<Name>, timeoutMs + ANSWER_MS);
  }

  protected override async send<Name extends RequestName>(
    name: Name,
    request: Request<Name>,
    timeoutMs = this.connection.setup.timeoutMs,
  ): Promise<Reply<Name>> {
    // Checked here too, so that a member which refuses a field must be of a release that lacks it.
    checkRequest(name, request);
    const startedAt = performance.now();
    try {
      return await super.send(name, request, timeoutMs);
    } catch (error) {
      const code = codeOf(error);
      const member = `the member ${this.member} at ${this.connection.member.label}`;
      if (code === 'NODE_DOWN')
        throw new TablemeshError(code, `${messageOf(error)} Run the command again, or name another in --peers.`);
      // An earlier one is the member's own answer.
      if (code === 'TIMEOUT' && performance.now() - startedAt >= timeoutMs)
        throw new TablemeshError(
          code,
          `No answer from ${member} within ${timeoutMs} ms. Raise --timeout, or name another in --peers.`,
        );
      if (code !== 'NO_HANDLER' && code !== 'INVALID_OPTION') throw error;
      throw new TablemeshError(
        'PROTOCOL_MISMATCH',
        `The release of ${member} is too old for this command. Run the tablemesh that it has installed.`,
      );
    }
  }
}
