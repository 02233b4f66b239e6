import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../base/error.js';
import { checkOptions, DURATION, either, type Rules, rule, TEXT } from '../base/options.js';
import { formatAddress, isLoopback } from '../cluster/address.js';
import type { Finder } from './discovery.js';
import { excerpt, type HttpResponse, jsonOf, send, urlOf } from './http.js';
import { listsNode, PORT, split } from './network.js';

export interface KubernetesOptions {
  /** The Service that selects the pods. Default: `TABLEMESH_SERVICE`, or else `'tablemesh'`. */
  service?: string;
  /** Default: the pod's own. */
  namespace?: string;
  /** A number, or the name of one of the Service's ports. Default: the one named `tablemesh`, or else this node's own. */
  port?: number | string;
  /** The API server. Default: from `KUBERNETES_SERVICE_HOST` and `KUBERNETES_SERVICE_PORT`. */
  url?: string;
  /** Holds `token`, `ca.crt` and `namespace`. Default: `/var/run/secrets/kubernetes.io/serviceaccount`. */
  serviceAccountDir?: string;
  /** Between listings. Default: 5,000. */
  intervalMs?: number;
  /** For each request. Default: 4,000. */
  timeoutMs?: number;
}

const LABEL = rule(
  'a Kubernetes name: up to 63 lower-case letters, digits and hyphens',
  (value) => typeof value === 'string' && /^[a-z0-9-]{1,63}$/.test(value),
);

const RULES: Rules<KubernetesOptions> = {
  service: LABEL,
  namespace: LABEL,
  port: either(PORT, LABEL),
  url: rule('an https URL, or an http one on loopback', (value) => {
    if (typeof value !== 'string' || !URL.canParse(value)) return false;
    const { protocol, hostname } = new URL(value);
    return protocol === 'https:' || (protocol === 'http:' && isLoopback(hostname.replace(/^\[|\]$/g, '')));
  }),
  serviceAccountDir: TEXT,
  intervalMs: DURATION,
  timeoutMs: DURATION,
};

const PAGE_SLICES = 50;
/** For one listing, those that start it over included. */
const MAX_REQUESTS = 20;

interface Slice {
  endpoints?: { addresses?: string[] }[] | null;
  ports?: { name?: string; port?: number }[] | null;
}

interface SliceList {
  items?: Slice[] | null;
  metadata?: { continue?: string };
}

export function kubernetes(options?: KubernetesOptions): Finder {
  const {
    service = process.env.TABLEMESH_SERVICE || 'tablemesh',
    namespace: givenNamespace,
    port,
    url,
    serviceAccountDir = '/var/run/secrets/kubernetes.io/serviceaccount',
    intervalMs,
    timeoutMs = 4000,
  } = checkOptions('kubernetes', options, RULES);

  const account = async (file: string): Promise<string> => {
    try {
      return (await readFile(join(serviceAccountDir, file), 'utf8')).trim();
    } catch (cause) {
      const advice = 'Set automountServiceAccountToken: true on the pod.';
      throw new Error(`Cannot read the service account's ${file}: ${messageOf(cause)}. ${advice}`, { cause });
    }
  };

  const get = async (target: URL, signal: AbortSignal): Promise<HttpResponse> => {
    const secure = target.protocol === 'https:';
    // Read for each request, because the kubelet replaces it. `kubectl proxy`, over http, needs none.
    const token = await (secure ? account('token') : account('token').catch(() => ''));
    const headers = { accept: 'application/json', ...(token && { authorization: `Bearer ${token}` }) };
    return send(target, { headers, ca: secure ? await account('ca.crt') : undefined, timeoutMs, signal });
  };

  return {
    intervalMs,
    async search(node) {
      const { address, signal } = node;
      const server = new URL(url ?? serverOfPod());
      const namespace = givenNamespace ?? (await account('namespace'));
      const path = `/apis/discovery.k8s.io/v1/namespaces/${encodeURIComponent(namespace)}/endpointslices`;
      const query = { labelSelector: `kubernetes.io/service-name=${service}`, limit: String(PAGE_SLICES) };
      const slices = await listSlices((next) => get(urlOf(server, path, { ...query, continue: next }), signal));
      if (slices.length === 0) {
        throw new Error(
          `The namespace ${namespace} has no EndpointSlice of a Service named ${service}. Create that Service, or name yours in TABLEMESH_SERVICE.`,
        );
      }
      const addresses = slices.flatMap((slice) => addressesOf(slice, port, split(address).port));
      if (addresses.length === 0 && typeof port === 'string' && slices.some(({ endpoints }) => endpoints?.length))
        throw new Error(`The Service ${service} has no port named ${port}. Check the port option.`);
      const listed = addresses.length === 0 ? 'no pod' : `${addresses[0]}, but not this node`;
      const reason = `The Service ${service} in ${namespace} lists ${listed}. Check that its selector matches this pod's labels, and its port this node's.`;
      node.doubt?.(listsNode(addresses, node) ? undefined : { reason, others: addresses });
      return addresses;
    },
  };
}

function serverOfPod(): string {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = process.env;
  if (host) return `https://${formatAddress(host, Number(port || 443))}`;
  throw new Error('KUBERNETES_SERVICE_HOST is not set, so this is no pod. Outside one, give the url option.');
}

async function listSlices(getPage: (next: string | undefined) => Promise<HttpResponse>): Promise<Slice[]> {
  let slices: Slice[] = [];
  let next: string | undefined;
  for (let requests = 0; requests < MAX_REQUESTS; requests++) {
    const response = await getPage(next);
    if (response.status === 410 && next) {
      // The snapshot that the pages came from has expired.
      [slices, next] = [[], undefined];
      continue;
    }
    if (response.status !== 200) throw refusal(response);
    const { items, metadata } = jsonOf<SliceList>(response) ?? {};
    if (items !== null && !Array.isArray(items)) throw new Error('The API server answered with no list of slices.');
    slices = slices.concat(items ?? []);
    next = metadata?.continue;
    if (!next) return slices;
  }
  throw new Error(`The list of EndpointSlices did not end within ${MAX_REQUESTS} requests.`);
}

function refusal(response: HttpResponse): Error {
  const said = excerpt(String(jsonOf<{ message?: string }>(response)?.message ?? response.text));
  const advice =
    response.status === 403
      ? ' Bind the service account to a Role that may list endpointslices in discovery.k8s.io.'
      : '';
  return new Error(`The API server answered ${response.status}: ${said}.${advice}`);
}

/** Pods that are not ready count too: their readiness probe waits for `ready()`, which waits for the other pods. */
function addressesOf({ endpoints, ports }: Slice, wanted: number | string | undefined, ownPort: number): string[] {
  const named = ports?.find(({ name }) => name === (wanted ?? 'tablemesh'))?.port;
  const port = typeof wanted === 'string' ? named : (wanted ?? named ?? ownPort);
  if (!port) return [];
  // Only an endpoint's first address has a defined meaning.
  return (endpoints ?? []).flatMap(({ addresses }) => (addresses?.[0] ? [formatAddress(addresses[0], port)] : []));
}
