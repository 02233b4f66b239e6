/** As in ../broken-rules.js. A history must show each. */
export const BROKEN_RULES = {
  'a new arbiter catches up': [
    'coordination/atomic/witnesses',
    'node.catchUp()',
    'Promise.resolve()',
    'coordination/tasks/scheduler',
    'await this.#*.catchUp();',
    '',
  ],
  'a round waits for its acknowledgements': ['coordination/atomic/term', '(holders() ?? 0) >= needed', 'true'],
  "an arbiter's lease runs out": ['coordination/lease', 'this.#*.monotonic() >= this.#*', 'false'],
  'a node that restarted without a disk is no witness': ['node/ranked-rows', 'replica.seen.size > 0', 'true'],
  'a batch that is sent again is not decided again': ['coordination/atomic/decisions', 'number <= lastNumber', 'false'],
  'a new arbiter makes the writes that the last left': [
    'coordination/atomic/record',
    'const left = this.#*();',
    'const left = [];',
  ],
};
