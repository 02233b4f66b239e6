import { ApiServer } from './api-server.js';

/** A Consul agent's service, check and health endpoints, as its HTTP API reference describes them. */
export class ConsulServer extends ApiServer {
  /** Registrations by their ID. */
  services = new Map();
  index = 100;
  nodeAddress = '127.0.0.1';
  /** When set, requests need it. */
  token;
  writable = true;
  #blocked = new Set();

  add(registration) {
    this.services.set(registration.ID, registration);
    this.moveIndex(this.index + 1);
  }

  /** Ends the blocking queries. */
  moveIndex(index) {
    this.index = index;
    for (const release of this.#blocked) release();
  }

  answer({ method, path, query, headers, body }, reply) {
    const after = (prefix) => (`${method} ${path}`.startsWith(prefix) ? path.split('/').at(-1) : undefined);
    const watched = after('GET /v1/health/service/');
    const passed = after('PUT /v1/agent/check/pass/');
    const removed = after('PUT /v1/agent/service/deregister/');
    if (this.token && headers['x-consul-token'] !== this.token) return reply(403, 'ACL not found');
    if (watched) return this.#health(watched, query, reply);
    if (!this.writable) return reply(403, 'Permission denied');
    if (after('PUT /v1/agent/service/register')) this.add(body);
    else if (removed && this.services.delete(removed)) this.moveIndex(this.index + 1);
    else if (![...this.services.keys()].some((id) => passed === `service:${id}`)) return reply(404, 'Unknown ID');
    reply(200);
  }

  #health(name, { index = 0, wait = '300000ms' }, reply) {
    const release = () => {
      clearTimeout(timer);
      this.#blocked.delete(release);
      const instances = [...this.services.values()]
        .filter(({ Name }) => Name === name)
        .map(({ ID, Name, Address = '', Port, Meta = null }) => ({
          Node: { Address: this.nodeAddress },
          Service: { ID, Service: Name, Address, Port, Meta },
          Checks: [],
        }));
      reply(200, instances, { 'x-consul-index': this.index });
    };
    const blocks = Number(index) > 0 && Number(index) >= this.index;
    const timer = setTimeout(release, blocks ? Number(/^(\d+)ms$/.exec(wait)[1]) : 0).unref();
    this.#blocked.add(release);
  }
}
