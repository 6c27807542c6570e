// Waiting for things, with an end.
import { setTimeout as sleep } from 'node:timers/promises';

export { sleep };

/** Polls until `check` gives something truthy, and returns that. A throw counts as "not yet". */
export async function until(check, timeout = 10_000) {
  const failure = new Error(`still not true after ${timeout} ms: ${check}`);
  const deadline = performance.now() + timeout;
  for (;;) {
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      failure.cause = error;
    }
    if (performance.now() > deadline) throw failure;
    await sleep(20);
  }
}

/** Runs `count` calls at once. */
export function times(count, call) {
  return Promise.all(Array.from({ length: count }, (_, index) => call(index)));
}

/** How often each status occurs among replies, as in `{ 200: 30, 429: 170 }`. */
export function tally(replies) {
  const counts = {};
  for (const { status } of replies) counts[status] = (counts[status] ?? 0) + 1;
  return counts;
}
