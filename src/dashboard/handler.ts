import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Overview } from '../admin/protocol.js';
import { TablemeshError } from '../base/error.js';
import { MAX_KEY_BYTES } from '../base/limits.js';
import { BOOLEAN, checkArgument, invalidOption, NAME, oneOf, rule, wholeNumber } from '../base/options.js';
import type { AdminClient } from './admin-client.js';
import { clusterView } from './cluster-view.js';
import { makeDocument } from './document.js';
import { explain } from './failures.js';
import { LIST_NAMES, listView } from './list-views.js';
import { Mask } from './mask.js';
import { rowsView } from './rows-view.js';
import { KEY_HEADER, type Questions } from './shapes.js';
import { tail } from './tail.js';
import { TailLeases } from './tail-leases.js';
import { fileView, valueView } from './value-views.js';

export type DashboardHandler = (request: IncomingMessage, response: ServerResponse) => void;

interface HandlerOptions {
  reveal: boolean;
  /** The page then gives the command's advice, and not an app's. */
  isCommand?: boolean;
  leases?: TailLeases;
}

type Routes = {
  [Name in keyof Questions]: (question: Questions[Name][0], request: IncomingMessage) => Promise<Questions[Name][1]>;
};

const HEADERS = {
  'cache-control': 'no-store, no-transform',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
};
/** A label may spell a character of its key in six. */
const LABEL = rule(
  'a string that could be a key',
  (value) => typeof value === 'string' && value.length <= 7 * MAX_KEY_BYTES,
);
/** However many pages are open, the members are asked no more often than this. */
const OVERVIEW_MS = 400;
const MAX_TAILS = 8;

function parseQuestion(source: string, text: unknown, decode = (given: string) => given): object {
  try {
    const question = JSON.parse(decode(String(text ?? '{}')));
    if (typeof question === 'object' && question !== null) return question;
  } catch {
    // Refused below.
  }
  throw invalidOption(`${source} must be a JSON object.`);
}

/** The page and its questions, all at one URL: the query tells them apart, so the path does not matter. */
export function createHandler(
  client: AdminClient,
  { reveal, isCommand = false, leases = new TailLeases() }: HandlerOptions,
): DashboardHandler {
  const mask = new Mask(reveal);
  const { html, gzipped, policy } = makeDocument(isCommand);
  let last: { overview: Promise<Overview>; at: number } | undefined;
  let tails = 0;

  function overview(): Promise<Overview> {
    if (!last || performance.now() - last.at > OVERVIEW_MS) {
      const asked = { overview: client.ask('overview', {}), at: Infinity };
      const answered = (): void => {
        asked.at = performance.now();
      };
      asked.overview.then(answered, answered);
      last = asked;
    }
    return last.overview;
  }

  /** A router may have cut its own part from `url`. */
  function scopeOf({ url = '', originalUrl = url }: IncomingMessage & { originalUrl?: string }, table: string): string {
    return JSON.stringify([originalUrl.split('?')[0], table, reveal]);
  }

  const routes: Routes = {
    cluster: async () => clusterView(client.cluster, await overview(), mask),
    rows(question) {
      checkArgument('rows', 'find', question.find, LABEL);
      checkArgument('rows', 'skip', question.from?.skip ?? 0, wholeNumber(0));
      checkArgument('rows', 'largest', question.largest ?? false, BOOLEAN);
      checkArgument('rows', 'limit', question.limit, wholeNumber(1));
      return rowsView(client, mask, question);
    },
    value(question) {
      checkArgument('value', 'key', question.key, LABEL);
      return valueView({ client, mask, overview }, question);
    },
    file(question) {
      checkArgument('file', 'key', question.key, LABEL);
      return fileView({ client, mask, overview }, question);
    },
    async list({ name, page = 1 }) {
      checkArgument('list', 'page', page, wholeNumber(1));
      checkArgument('list', 'name', name, oneOf(...LIST_NAMES));
      return listView(client, mask, await overview(), name, page);
    },
    async renew({ table, member, lease }, request) {
      for (const [name, value] of Object.entries({ table, member, lease })) checkArgument('renew', name, value, NAME);
      const scope = scopeOf(request, table);
      if (leases.renew(lease, scope) || (await client.renew?.(member, lease, scope))) return {};
      throw new TablemeshError('NOT_FOUND', 'That feed has ended.');
    },
  };

  async function follow(
    { table }: { table: string },
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<void> {
    checkArgument('tail', 'table', table, NAME);
    if (tails >= MAX_TAILS)
      throw new TablemeshError('LIMIT_EXCEEDED', `${MAX_TAILS} pages follow tables already. Close one.`);
    tails++;
    const lease = leases.grant(scopeOf(request, table));
    try {
      await tail(client, mask, table, lease, response);
    } finally {
      lease.release();
      tails--;
    }
  }

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    const { method, url = '', headers } = request;
    for (const [name, value] of Object.entries({ ...HEADERS, 'content-security-policy': policy }))
      response.setHeader(name, value);
    if (method !== 'GET' && method !== 'HEAD') return response.writeHead(405, { allow: 'GET, HEAD' }).end();
    const query = new URLSearchParams(/\?(.*)/s.exec(url)?.[1]);
    const name = query.get('ask');
    if (name === null) {
      const zips = /\bgzip\b/.test(String(headers['accept-encoding']));
      response.writeHead(200, {
        'content-type': 'text/html; charset=utf-8',
        ...(zips && { 'content-encoding': 'gzip' }),
      });
      return response.end(zips ? gzipped : html);
    }
    const question = {
      ...parseQuestion('The parameter q', query.get('q')),
      ...parseQuestion(`The header ${KEY_HEADER}`, headers[KEY_HEADER], decodeURI),
    } as never;
    if (name === 'tail') return method === 'HEAD' ? response.end() : follow(question, request, response);
    checkArgument('dashboard', 'ask', name, oneOf(...Object.keys(routes)));
    return sendJson(response, 200, await routes[name as keyof Routes](question, request));
  }

  return (request, response) => {
    answer(request, response).catch((error) => {
      const { status, message } = explain(error);
      if (response.headersSent) response.destroy();
      else sendJson(response, status, { error: message });
    });
  };
}

function sendJson(response: ServerResponse, status: number, body: unknown): void {
  const text = JSON.stringify(body);
  response.writeHead(status, { 'content-type': 'application/json' }).end(text);
}
