import { ApiServer } from './api-server.js';

/** An EndpointSlice of pods that are not ready, as they are while they join. */
export function slice(hosts, ports = [], { service = 'tablemesh', namespace = 'shop' } = {}) {
  return {
    metadata: { namespace, labels: { 'kubernetes.io/service-name': service } },
    addressType: hosts[0]?.includes(':') ? 'IPv6' : 'IPv4',
    endpoints: hosts.length > 0 ? hosts.map((host) => ({ addresses: [host], conditions: { ready: false } })) : null,
    ports: ports.length > 0 ? ports : null,
  };
}

/** Lists EndpointSlices as the Kubernetes API reference describes it. */
export class KubernetesServer extends ApiServer {
  slices = [];
  token = 'first-token';
  allowed = true;
  /** A server may give fewer items than the limit. */
  pageSize = Infinity;
  /** Asked at each continuation. True answers 410. */
  expires = () => false;
  #continuations = new Map();

  answer({ method, path, query, headers }, reply) {
    const status = (code, reason, message) => reply(code, { kind: 'Status', status: 'Failure', code, reason, message });
    const [, namespace] = /^\/apis\/discovery\.k8s\.io\/v1\/namespaces\/([^/]+)\/endpointslices$/.exec(path) ?? [];
    if (this.token && headers.authorization !== `Bearer ${this.token}`)
      return status(401, 'Unauthorized', 'Unauthorized');
    if (method !== 'GET' || !namespace) return status(404, 'NotFound', 'no such resource');
    if (!this.allowed) return status(403, 'Forbidden', 'this account may not list endpointslices');
    if (query.continue && this.expires()) return status(410, 'Expired', 'the continue token is too old');

    const [label, value] = query.labelSelector?.split('=') ?? [];
    const selected = ({ metadata }) => metadata.namespace === namespace && metadata.labels[label] === value;
    const left = query.continue ? this.#continuations.get(query.continue) : this.slices.filter(selected);
    if (!left) return status(400, 'BadRequest', 'the continue token is not valid');
    const size = Math.min(this.pageSize, Number(query.limit ?? Infinity));
    const next = left.length > size ? `page+${this.#continuations.size}/==` : undefined;
    if (next) this.#continuations.set(next, left.slice(size));
    reply(200, { kind: 'EndpointSliceList', metadata: { continue: next }, items: left.slice(0, size) });
  }
}
