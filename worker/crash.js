// After a panic, the work that the WASM had in hand will never end. This fails it, so that nothing hangs or stays open.

/** @type {Set<(cause: Error) => void>} */
const waiting = new Set();

/**
 * The same promise, except that a crash rejects it.
 * @template T
 * @param {Promise<T>} work
 * @returns {Promise<T>}
 */
export function unlessCrashed(work) {
  return new Promise((resolve, reject) => {
    waiting.add(reject);
    work.then(
      (value) => (waiting.delete(reject), resolve(value)),
      (error) => (waiting.delete(reject), reject(error)),
    );
  });
}

export function failWorkInHand() {
  for (const reject of waiting) reject(new Error('the WASM was restarted'));
  waiting.clear();
}

/**
 * A trap, or an exception that has passed through the WASM and left it in mid-step.
 * @param {unknown} error
 */
export function isCrash(error) {
  return error instanceof WebAssembly.RuntimeError || (error instanceof Error && /wasm-function/.test(error.stack ?? ''));
}
