// The RPC client: sends commands to the actors, each within a deadline.
import { isOverload, Batcher } from './batcher.js';
import { logError } from './log.js';

/** @typedef {import('./batcher.js').Namespace} Namespace */

/** How a command travels; src/protocol/wire.rs says what each means. */
const BATCHABLE = 1;
const BULKY = 2;
const VITAL = 4;
const UNHURRIED = 8;
/** How long a command that must arrive is repeated, if its request lasts that long. */
const PERSISTENCE = 25_000;
const SHORTEST_ATTEMPT = 250;
const FIRST_PAUSE = 250;
const LONGEST_PAUSE = 4000;
/** Past this, the batchers that only remember something are forgotten. */
const MAX_BATCHERS = 10_000;

/** @type {WeakMap<Namespace, Map<string, Batcher>>} */
const namespaces = new WeakMap();

/**
 * @param {Namespace & { jurisdiction(name: string): Namespace } | undefined} namespace
 * @param {string | undefined} jurisdiction
 */
export function confined(namespace, jurisdiction) {
  if (!namespace || !jurisdiction) return namespace;
  try {
    return namespace.jurisdiction(jurisdiction);
  } catch (error) {
    // Local workerd keeps everything on one machine.
    if (String(error).includes('not implemented in workerd')) return namespace;
    throw error;
  }
}

/** @param {Namespace} namespace */
function batchersIn(namespace) {
  const batchers = namespaces.get(namespace) ?? new Map();
  namespaces.set(namespace, batchers);
  return batchers;
}

/**
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} command
 * @param {number} timeout
 * @param {number} flags
 * @param {string} [locationHint]
 * @returns {Promise<string>}
 */
export function callActor(namespace, name, command, timeout, flags, locationHint) {
  const batchers = batchersIn(namespace);
  const batcher = batchers.get(name) ?? new Batcher(namespace, name);
  if (!(flags & VITAL) && !batcher.takesNewWork()) {
    return Promise.reject(Object.assign(new Error('it is overloaded, and was not asked'), { overloaded: true }));
  }
  batchers.set(name, batcher);
  batcher.users++;
  batcher.locationHint ??= locationHint;
  return new Promise((resolve, reject) => {
    const giveUp = () => reject(Object.assign(new Error(`no answer within ${timeout} ms`), { silent: true }));
    const timer = setTimeout(giveUp, timeout);
    const finish = () => {
      clearTimeout(timer);
      batcher.users--;
      if (batcher.isIdle() || (batcher.users === 0 && batchers.size > MAX_BATCHERS)) batchers.delete(name);
    };
    send(batcher, command, timeout, flags).then(
      (answer) => (finish(), resolve(answer)),
      (error) => (finish(), reject(error)),
    );
  });
}

/**
 * @param {Batcher} batcher
 * @param {string} command
 * @param {number} timeout
 * @param {number} flags
 */
function send(batcher, command, timeout, flags) {
  if (flags & BULKY) return batcher.sendBulky(command, timeout);
  if (!(flags & BATCHABLE)) return batcher.sendAlone(command);
  if (flags & UNHURRIED) return batcher.sendUnhurried(command);
  return batcher.sendBatched(command, { isVital: Boolean(flags & VITAL) });
}

/**
 * Repeats a command in the background until it has arrived, or logs that it has not before the runtime ends the
 * request. Gives the first attempt.
 * @param {import('./client.js').Client} client
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} command
 * @param {number} timeout
 * @param {number} flags
 */
export function deliver(client, namespace, name, command, timeout, flags) {
  const giveUp = Date.now() + PERSISTENCE;
  // Near the request's end, an attempt that hangs leaves half of the time for others.
  const patience = () => Math.min(timeout, Math.max(client.timeLeft() / 2, SHORTEST_ATTEMPT));
  const attempt = () => callActor(namespace, name, command, patience(), flags | VITAL);
  const first = attempt();
  /** @type {(planned: number) => (error: unknown) => Promise<unknown> | void} */
  const retryAfter = (planned) => (error) => {
    const pause = isOverload(error) ? LONGEST_PAUSE : planned;
    if (pause > Math.min(giveUp - Date.now(), client.timeLeft() - SHORTEST_ATTEMPT)) {
      return logError(`a settle for ${name} could not be delivered: ${error}`);
    }
    return scheduler
      .wait(pause)
      .then(attempt)
      .catch(retryAfter(Math.min(pause * 2, LONGEST_PAUSE)));
  };
  client.waitUntil(first.catch(retryAfter(FIRST_PAUSE)));
  return first;
}
