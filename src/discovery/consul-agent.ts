import { readFile } from 'node:fs/promises';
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
  if (url.includes('://')) return url;
  return `${/^(1|t|true)$/i.test(process.env.CONSUL_HTTP_SSL ?? '') ? 'https' : 'http'}://${url}`;
}

export const AGENT_URL = rule(
  "a host and a port, or an http, https or unix URL, such as 'http://127.0.0.1:8500'",
  (value) =>
    typeof value === 'string' && /^(https?|unix):\/\/./.test(withScheme(value)) && URL.canParse(withScheme(value)),
);

/** The HTTP API of a Consul agent, reached as Consul's own command line would. */
export class ConsulAgent {
  readonly #base: URL;
  readonly #socketPath: string | undefined;
  readonly #token: string | undefined;
  readonly #files: readonly (string | undefined)[];

  constructor(options: AgentOptions) {
    const { env } = process;
    const { url = env.CONSUL_HTTP_ADDR || '127.0.0.1:8500', token = env.CONSUL_HTTP_TOKEN } = options;
    const { tokenFile = options.token ? undefined : env.CONSUL_HTTP_TOKEN_FILE } = options;
    const { caFile = env.CONSUL_CACERT, certFile = env.CONSUL_CLIENT_CERT, keyFile = env.CONSUL_CLIENT_KEY } = options;
    if (!AGENT_URL.accepts(url)) throw invalidOption(`CONSUL_HTTP_ADDR must be ${AGENT_URL.expected}.`);
    this.#socketPath = url.startsWith(UNIX) ? url.slice(UNIX.length) : undefined;
    this.#base = new URL(this.#socketPath ? 'http://localhost' : withScheme(url));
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
    const [filed, ca, cert, key] = await Promise.all(
      this.#files.map((file) => (file ? readFile(file, 'utf8') : undefined)),
    );
    const token = filed?.trim() || this.#token;
    const headers = token ? { 'x-consul-token': token } : {};
    const options = { ...request, method, headers, ca, cert, key, socketPath: this.#socketPath };
    const response = await send(urlOf(this.#base, path, query), options);
    const { status, text } = response;
    if (status === 200 || status === tolerated) return response;
    const said = excerpt(token ? text.replaceAll(token, '(the token)') : text);
    const advice = status === 403 ? ' The token needs service:write on the service, and node:read.' : '';
    throw new Error(`Consul answered ${status} to ${method} ${path}: ${said}.${advice}`);
  }
}
