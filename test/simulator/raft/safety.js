const isSame = (one, other) => one.term === other.term && one.stamp === other.stamp;

/** The safety properties of figure 3.2 in Ongaro's thesis, checked on one node after each of its steps. */
export class Safety {
  #groups = new Map();
  #seen = new WeakMap();

  /** Gives the property that no longer holds, if there is one. */
  check(origin, raft) {
    const { id, term, role, log } = raft;
    const group = this.#groups.get(origin) ?? { leaders: new Map(), entries: new Map(), committed: [] };
    const before = this.#seen.get(raft) ?? { lastIndex: 0, commit: 0 };
    const now = { term, role, lastIndex: log.lastIndex, last: log.last, commit: log.commit };
    if (term === before.term && role === before.role && now.last === before.last && now.commit === before.commit)
      return;
    this.#groups.set(origin, group);
    this.#seen.set(raft, now);
    const first = log.snapshot.index;
    const at = (index) => (index === first ? log.snapshot : log.at(index));

    if (role === 'leader') {
      if ((group.leaders.get(term) ?? id) !== id) return `election safety: term ${term} has two leaders`;
      group.leaders.set(term, id);
      const wasLeader = before.role === 'leader' && before.term === term;
      if (wasLeader && before.lastIndex >= first && !isSame(at(before.lastIndex) ?? {}, before.last))
        return `leader append-only: the leader of term ${term} changed its log`;
      for (let index = first; !wasLeader && index < group.committed.length; index++) {
        const entry = group.committed[index];
        if (entry && entry.inTerm < term && !isSame(at(index) ?? {}, entry))
          return `leader completeness: the leader of term ${term} lacks entry ${index}`;
      }
    }
    for (let index = Math.max(first, before.commit) + 1; index <= log.lastIndex; index++) {
      const name = `${index} ${at(index).term}`;
      const content = `${at(index).stamp} after ${at(index - 1).term}`;
      if ((group.entries.get(name) ?? content) !== content)
        return `log matching: two entries ${index} of one term differ`;
      group.entries.set(name, content);
    }
    if (log.commit < before.commit) return 'state machine safety: a commit was taken back';
    for (let index = Math.max(first, before.commit); index <= log.commit; index++) {
      group.committed[index] ??= { term: at(index).term, stamp: at(index).stamp, inTerm: term };
      if (!isSame(group.committed[index], at(index))) return `state machine safety: two entries ${index} are committed`;
    }
  }
}
