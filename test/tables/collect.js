/** In a process: resolves once the store of each dropped table that nothing holds has been collected. */
export async function collect({ node, memory, turn }) {
  const { replica } = node[Symbol.for('tablemesh.host')].life;
  const poll = () => new Promise((resolve) => setTimeout(resolve, 10));
  while ([...replica.stores()].some(({ exists }) => !exists)) await poll();
  await turn();
  return memory();
}
