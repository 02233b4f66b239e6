/** Live bytes: the heap, and buffers and strings outside it. The second collection frees what the first let go of. */
export function memory() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

/** What the system sees of the process. */
export function resident() {
  return process.memoryUsage.rss();
}

let stopMeter;

/** Until `stopWatching`, which gives the longest gap, in ms, between two turns of a 1 ms timer. */
export function watchPauses() {
  let last = performance.now();
  let longest = 0;
  const turn = () => {
    const now = performance.now();
    longest = Math.max(longest, now - last);
    last = now;
    return longest;
  };
  watch(turn, 1);
}

/** Until `stopWatching`, which gives the most live bytes that it saw. */
export function watchMemory() {
  let most = 0;
  watch(() => {
    most = Math.max(most, memory());
    return most;
  }, 100);
}

export function stopWatching() {
  return stopMeter();
}

function watch(sample, gapMs) {
  const timer = setTimeout(() => {
    sample();
    timer.refresh();
  }, gapMs);
  stopMeter = () => {
    clearTimeout(timer);
    return sample();
  };
}
