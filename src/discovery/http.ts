import { type IncomingHttpHeaders, type IncomingMessage, request as plainRequest } from 'node:http';
import { type RequestOptions, request as secureRequest } from 'node:https';
import { codeOf, messageOf } from '../base/error.js';
import { MIB } from '../base/limits.js';
import { wait } from '../base/wait.js';

const MAX_BODY_BYTES = 16 * MIB;

export interface HttpRequest
  extends Pick<
    RequestOptions,
    'method' | 'headers' | 'ca' | 'cert' | 'key' | 'socketPath' | 'servername' | 'checkServerIdentity'
  > {
  readonly body?: object;
  readonly timeoutMs: number;
  readonly signal: AbortSignal;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly text: string;
  /** This host's address on the way to the server. */
  readonly localHost: string | undefined;
}

/** `path` goes below the path of `base`, which a proxy may need. */
export function urlOf(base: URL, path: string, query: Record<string, string | undefined> = {}): URL {
  const url = new URL(base);
  url.pathname = base.pathname.replace(/\/$/, '') + path;
  for (const [name, value] of Object.entries(query)) if (value) url.searchParams.set(name, value);
  return url;
}

/** One request, on a connection of its own. Not `fetch`, which takes no CA. It follows no redirect. */
export function send(url: URL, { body, timeoutMs, signal, ...options }: HttpRequest): Promise<HttpResponse> {
  const server = options.socketPath ?? url.origin;
  return wait(`The request to ${server}`, { timeoutMs, signal }, (resolve, reject) => {
    const fail = (cause: unknown): void =>
      reject(new Error(`The request to ${server} failed: ${messageOf(cause) || codeOf(cause)}.`, { cause }));
    const request = (url.protocol === 'https:' ? secureRequest : plainRequest)(url, { ...options, agent: false });
    request.on('error', fail).on('response', (response) => read(response).then(resolve, fail));
    request.end(body && JSON.stringify(body));
    return () => request.destroy();
  });
}

async function read(response: IncomingMessage): Promise<HttpResponse> {
  const { statusCode: status = 0, headers } = response;
  const localHost = response.socket.localAddress;
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response) {
    bytes += chunk.length;
    if (bytes > MAX_BODY_BYTES) throw new Error(`the answer is longer than ${MAX_BODY_BYTES} bytes`);
    chunks.push(chunk);
  }
  return { status, headers, localHost, text: Buffer.concat(chunks).toString() };
}

/** Undefined for what is not JSON. */
export function jsonOf<Body>({ text }: HttpResponse): Body | undefined {
  try {
    return JSON.parse(text) ?? undefined;
  } catch {
    return undefined;
  }
}

/** What a server said, short enough for a line of `health()`. */
export function excerpt(text: string): string {
  return text.slice(0, 300).replace(/\s+/g, ' ').trim();
}
