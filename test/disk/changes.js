/** A table's counts in the result of a restore. Those left out are 0. */
export function changesOf(name, counts) {
  return { name, type: 'table', added: 0, changed: 0, removed: 0, same: 0, skipped: 0, expired: 0, ...counts };
}
