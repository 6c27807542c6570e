// Carries commands to the actors.

/** @typedef {{ getByName(name: string, options?: { locationHint?: string }): Actor }} Namespace */
/** @typedef {{ command(text: string): Promise<string> }} Actor */

const ATTEMPTS = 3;

/**
 * Commands are safe to repeat, so a call that a restart cut off is tried again. An overloaded actor is left alone.
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} text
 * @param {string | undefined} locationHint
 */
async function send(namespace, name, text, locationHint) {
  for (let attempt = 1; ; attempt++) {
    try {
      return await namespace.getByName(name, locationHint ? { locationHint } : undefined).command(text);
    } catch (error) {
      if (attempt === ATTEMPTS || /** @type {{ overloaded?: boolean }} */ (error).overloaded) throw error;
    }
  }
}

/**
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} command
 * @param {number} timeout
 * @param {boolean} shared
 * @param {string | undefined} locationHint
 * @returns {Promise<string>}
 */
export function callActor(namespace, name, command, timeout, shared, locationHint) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`no answer within ${timeout} ms`)), timeout);
    send(namespace, name, command, locationHint)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}
