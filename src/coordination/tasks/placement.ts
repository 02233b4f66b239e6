import { rendezvous } from '../../base/rendezvous.js';

/** The node for each partition. Their shares differ by one at most, and every node works out the same. */
export function place(task: string, partitions: number, nodes: readonly string[]): string[] {
  const least = Math.floor(partitions / nodes.length);
  const shares = new Map(nodes.map((node) => [node, 0]));
  let spare = partitions % nodes.length;
  return Array.from({ length: nodes.length === 0 ? 0 : partitions }, (_, partition) => {
    const open = nodes.filter((node) => (shares.get(node) as number) < least + Math.min(spare, 1));
    const node = rendezvous(open, `${partition} ${task}`) as string;
    const share = (shares.get(node) as number) + 1;
    shares.set(node, share);
    if (share > least) spare--;
    return node;
  });
}
