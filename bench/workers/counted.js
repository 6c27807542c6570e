// Counts what a Durable Object class is billed for. Runs on workerd, in the benchmark and in tests.

/** Totals over all objects in this isolate. Setting or deleting an alarm is billed as a row. */
export const counts = { rowsWritten: 0, alarmWrites: 0 };

/**
 * @param {any} target
 * @param {string} method
 * @param {(result: any) => void} observe
 */
function watch(target, method, observe) {
  const original = target[method].bind(target);
  target[method] = (/** @type {unknown[]} */ ...args) => {
    const result = original(...args);
    observe(result);
    return result;
  };
}

/** @param {new (ctx: any, env: any) => any} Actor */
export function counted(Actor) {
  return class extends Actor {
    /**
     * @param {any} ctx
     * @param {unknown} env
     */
    constructor(ctx, env) {
      watch(ctx.storage.sql, 'exec', (cursor) => (counts.rowsWritten += cursor.rowsWritten));
      for (const method of ['setAlarm', 'deleteAlarm']) {
        watch(ctx.storage, method, () => {
          counts.rowsWritten++;
          counts.alarmWrites++;
        });
      }
      super(ctx, env);
    }
  };
}
