import { createNode } from 'tablemesh';
import { Beacon } from 'tablemesh/beacon';

export const BEACON_ADDRESS = process.env.BEACON ?? '127.0.0.1:4370';

/** A node that leaves the cluster in good order when its process is told to stop. */
export function startNode(role, options) {
  const node = createNode({ name: `${role}-${process.pid}`, cluster: 'game', ...options });
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => node.close());
  return node;
}

/**
 * Joins the game as `resource`, and resolves once every role in `requirements` is there. `answer` serves the requests
 * of the servers that need this one.
 */
export async function joinAs(resource, { requirements = [], answer } = {}) {
  const node = startNode(resource, { peers: BEACON_ADDRESS.split(',') });
  const beacon = new Beacon(node);
  const server = {
    node,
    /** Asks a provider of `role`. It is looked up each time, so one that has died is passed over. */
    async ask(role, request) {
      const provider = beacon.getRequirements().find(({ name }) => name === role);
      if (!provider) throw new Error(`No ${role} is online.`);
      return node.channels.request(provider.node, provider.module, request);
    },
  };
  if (answer) node.channels.handle(resource, (request, sender) => answer(request, { ...server, ...sender }));

  console.log(`${node.name} looks for the beacon at ${BEACON_ADDRESS}`);
  await patiently(() => beacon.register({ resource, requirements, module: resource }));
  console.log(`${node.name} has registered, with the address ${node.address}`);
  await patiently(() => beacon.waitForRequirements());
  console.log(`${node.name} has all that it needs`);
  return server;
}

/** The servers start in any order, so a timeout only means that another one is not there yet. */
async function patiently(attempt) {
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (error.code === 'CLOSED') process.exit(0);
      if (error.code !== 'TIMEOUT') throw error;
      console.log(error.message);
    }
  }
}
