/** As in ../broken-rules.js. A history, or one of Raft's safety properties, must show each. */
export const BROKEN_RULES = {
  'a vote goes only to a log that is as complete': [
    'consensus/raft/raft',
    'this.mayVote && isUpToDate && isFree',
    'this.mayVote && isFree',
  ],
  'a commit takes a majority': ['consensus/raft/quorum', '[reached.length >> 1]', '[0]'],
  'a read waits for its round': [
    'consensus/leadership',
    'raft.confirmedRound < round',
    'false',
    'consensus/leadership',
    'this.#*.every((id) => this.#*.matchOf(id) >= index)',
    'true',
  ],
  'a lease runs out': ['consensus/lease', 'this.#*.monotonic() >= this.#*', 'false'],
  'a leader waits out a lease': ['consensus/host', 'LAPSE = 1.5', 'LAPSE = 0.3'],
  'a batch that is sent again is not decided again': ['consensus/machine/decisions', 'if (recalled)', 'if (false)'],
  "a transaction's reads are checked": ['consensus/machine/row-calls', 'version === versionOf(row)', 'true'],
  'so are those of a transaction that it does not write': [
    'consensus/machine/row-calls',
    'version === versionOf(row)',
    'version === versionOf(row) || (changes.length > 0 && !changes.some((change) => change[1] === key))',
  ],
  'a transaction that threw is checked': ['coordination/atomic/transactions', '!isTooLarge &&', '!failure &&'],
  'a lock has no more holders than permits': [
    'consensus/machine/lock-queues',
    'const holders = ',
    'const holders = permits > 1 ? new Set() : ',
  ],
  'a recovery needs the missing to have ended': ['consensus/recovery', '&& missing.every(hasEnded)', ''],
  'half of the voters outlast the others, in sync or not': ['consensus/recovery', 'isWitnessed || isSure', 'isSure'],
  'a founder withdraws what its last run left open': [
    'consensus/ballots',
    '.filter(hasFailed)',
    '.filter(() => false)',
  ],
  'a recovery makes what the most complete log holds': ['consensus/ballots', 'if (best)', 'if (false)'],
  'a founding takes a majority of the peers': ['consensus/recovery', 'lead < 0 ||', ''],
  'an entry is synced before it is acknowledged': [
    'consensus/log-file',
    'writer.file.sync((error) => {',
    '((done) => done())((error) => {',
  ],
  'a node is ready only once it holds every answer': ['consensus/group', '!hasLeader ||', 'true ||'],
  'a copied folder takes a new id': ['consensus/group', '.some(isOriginal)', '.some(() => false)'],
};
