import { readdir, readFile, stat } from 'node:fs/promises';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { checkServerIdentity } from 'node:tls';
import { invalidOption, rule } from '../base/options.js';
import { excerpt, type HttpRequest, type HttpResponse, send, urlOf } from './http.js';

export interface AgentOptions {
  /** `host:port`, or an `http`, `https` or `unix` URL. Default: `CONSUL_HTTP_ADDR`, or else `127.0.0.1:8500`. */
  url?: string;
  /** An ACL token. Default: `CONSUL_HTTP_TOKEN`. */
  token?: string;
  /** Holds the token, and is read for each request. Default: `CONSUL_HTTP_TOKEN_FILE`. */
  tokenFile?: string;
  /** Default: `CONSUL_CACERT`. */
  caFile?: string;
  /** Default: `CONSUL_CLIENT_CERT`. */
  certFile?: string;
  /** Default: `CONSUL_CLIENT_KEY`. */
  keyFile?: string;
}

const UNIX = 'unix://';

function withScheme(url: string): string {
  return url.includes('://') ? url : `http://${url}`;
}

/** To take a misspelt value for false would send the token in clear text. */
function wantsTls(): boolean {
  const text = process.env.CONSUL_HTTP_SSL || 'false';
  if (!/^(1|t|true|0|f|false)$/i.test(text)) throw invalidOption('CONSUL_HTTP_SSL must be true or false.');
  return /^[1t]/i.test(text);
}

/** `name` may have a port. An IP address is checked, but TLS does not let it be sent. */
function expecting(name: string): Pick<HttpRequest, 'servername' | 'checkServerIdentity'> {
  const host = isIP(name) ? name : name.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1');
  return {
    servername: isIP(host) ? '' : host,
    checkServerIdentity: (_, certificate) => checkServerIdentity(host, certificate),
  };
}

async function certificatesIn(folder: string): Promise<string[]> {
  const certificates: string[] = [];
  for (const name of await readdir(folder, { recursive: true })) {
    const path = join(folder, name);
    if ((await stat(path)).isFile()) certificates.push(await readFile(path, 'utf8'));
  }
  if (certificates.length === 0) throw new Error(`CONSUL_CAPATH has no certificate: ${folder} is empty.`);
  return certificates;
}

export const AGENT_URL = rule(
  "a host and a port, or an http, https or unix URL, such as 'http://127.0.0.1:8500'",
  (value) =>
    typeof value === 'string' && /^(https?|unix):\/\/./.test(withScheme(value)) && URL.canParse(withScheme(value)),
);

/** The HTTP API of a Consul agent, reached as Consul's own command line would. */
export class ConsulAgent {
  readonly #base: URL;
  readonly #connection: Pick<HttpRequest, 'socketPath' | 'servername' | 'checkServerIdentity'>;
  readonly #scope: Record<string, string | undefined>;
  /** `user:password`. */
  readonly #login: string | undefined;
  readonly #caFolder: string | undefined;
  readonly #token: string | undefined;
  readonly #files: readonly (string | undefined)[];

  constructor(options: AgentOptions) {
    const { env } = process;
    const { url = env.CONSUL_HTTP_ADDR || '127.0.0.1:8500', token = env.CONSUL_HTTP_TOKEN } = options;
    const { tokenFile = options.token ? undefined : env.CONSUL_HTTP_TOKEN_FILE } = options;
    const { caFile = env.CONSUL_CACERT, certFile = env.CONSUL_CLIENT_CERT, keyFile = env.CONSUL_CLIENT_KEY } = options;
    if (!AGENT_URL.accepts(url)) throw invalidOption(`CONSUL_HTTP_ADDR must be ${AGENT_URL.expected}.`);
    const socketPath = url.startsWith(UNIX) ? url.slice(UNIX.length) : undefined;
    const base = socketPath ? 'http://localhost' : withScheme(url);
    this.#base = new URL(wantsTls() ? base.replace(/^http:/, 'https:') : base);
    this.#connection = { socketPath, ...(env.CONSUL_TLS_SERVER_NAME && expecting(env.CONSUL_TLS_SERVER_NAME)) };
    this.#scope = { ns: env.CONSUL_NAMESPACE, partition: env.CONSUL_PARTITION };
    this.#login = env.CONSUL_HTTP_AUTH?.replace(/^[^:]+$/, '$&:');
    this.#caFolder = caFile ? undefined : env.CONSUL_CAPATH;
    this.#token = token;
    this.#files = [tokenFile, caFile, certFile, keyFile];
  }

  /** Throws unless the answer is 200, or the status that is `tolerated`. */
  async call(
    method: 'GET' | 'PUT',
    path: string,
    {
      query,
      tolerated,
      ...request
    }: Pick<HttpRequest, 'body' | 'timeoutMs' | 'signal'> & {
      query?: Record<string, string | undefined>;
      tolerated?: number;
    },
  ): Promise<HttpResponse> {
    const [filed, caText, cert, key] = await Promise.all(
      this.#files.map((file) => (file ? readFile(file, 'utf8') : undefined)),
    );
    const token = filed?.trim() || this.#token;
    const basic = this.#login && Buffer.from(this.#login).toString('base64');
    const headers = { ...(token && { 'x-consul-token': token }), ...(basic && { authorization: `Basic ${basic}` }) };
    const ca = this.#caFolder ? await certificatesIn(this.#caFolder) : caText;
    const options = { ...request, ...this.#connection, method, headers, ca, cert, key };
    const response = await send(urlOf(this.#base, path, { ...this.#scope, ...query }), options);
    const { status, text } = response;
    if (status === 200 || status === tolerated) return response;
    const secrets = [token, basic, this.#login?.replace(/^[^:]*:/, '')];
    const said = excerpt(
      secrets.reduce<string>((rest, secret) => (secret ? rest.replaceAll(secret, '(hidden)') : rest), text),
    );
    const advice = status === 403 ? ' The token needs service:write on the service, and node:read.' : '';
    throw new Error(`Consul answered ${status} to ${method} ${path}: ${said}.${advice}`);
  }
}
