import { openNode } from '../support/nodes.js';
import { clusterContract } from './contract.js';

clusterContract(() => {
  const opened = [];
  return (options) => {
    const live = opened.find((node) => node.health().status !== 'down');
    opened.push(openNode({ peers: live ? [live.address] : [], ...options }));
    return opened.at(-1);
  };
});
