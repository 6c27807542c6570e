// Carries commands to the actors. A call costs far more than a command, so those for a busy account travel together.
import { logError } from './log.js';

/** @typedef {{ getByName(name: string, options?: { locationHint?: string }): Actor }} Namespace */
/** @typedef {{ command(text: string): Promise<string> }} Actor */
/** @typedef {{ commands: string[], answers: Promise<string[]>, opened: number }} Batch */
/** @typedef {{ unanswered: number, batch?: Batch }} Line */

const ATTEMPTS = 3;
/** With fewer commands under way, a tick's wait would seldom find company. */
const BUSY = 4;
const MAX_BATCH = 64;
/** A batch that has not left by then has lost the request that was to send it. */
const ABANDONED_AFTER = 1000;
/** The runtime ends a request 30 s after its reply. */
const PERSISTENCE = 25_000;
const LONGEST_PAUSE = 4000;

/** @type {Map<string, Line>} */
const lines = new Map();

/** @param {Batch} batch */
const isAlive = (batch) => Date.now() <= batch.opened + ABANDONED_AFTER;

/**
 * Commands are safe to repeat, so a call that a restart cut off is tried again. An overloaded actor is left alone.
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} text
 * @param {string} [locationHint]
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
 * Sends, a tick from now, whatever has joined by then.
 * @param {Namespace} namespace
 * @param {string} name
 * @param {Line} line
 * @returns {Batch}
 */
function openBatch(namespace, name, line) {
  /** @type {string[]} */
  const commands = [];
  const answers = scheduler.wait(0).then(async () => {
    if (line.batch?.commands === commands) line.batch = undefined;
    return (await send(namespace, name, commands.join('\n'))).split('\n');
  });
  return { commands, answers, opened: Date.now() };
}

/**
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} command
 */
async function sendShared(namespace, name, command) {
  const line = lines.get(name) ?? { unanswered: 0 };
  lines.set(name, line);
  try {
    if (++line.unanswered < BUSY && !line.batch) return await send(namespace, name, command);
    if (!line.batch || line.batch.commands.length === MAX_BATCH || !isAlive(line.batch)) {
      line.batch = openBatch(namespace, name, line);
    }
    const index = line.batch.commands.push(command) - 1;
    return (await line.batch.answers)[index];
  } finally {
    if (--line.unanswered === 0) lines.delete(name);
  }
}

/**
 * It must not overtake a settle that is waiting in a batch.
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} command
 * @param {string} [locationHint]
 */
async function sendAlone(namespace, name, command, locationHint) {
  const waiting = lines.get(name)?.batch;
  if (waiting && isAlive(waiting)) await Promise.allSettled([waiting.answers]);
  return send(namespace, name, command, locationHint);
}

/**
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} command
 * @param {number} timeout
 * @param {boolean} shared
 * @param {string} [locationHint]
 * @returns {Promise<string>}
 */
export function callActor(namespace, name, command, timeout, shared, locationHint) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`no answer within ${timeout} ms`)), timeout);
    (shared ? sendShared(namespace, name, command) : sendAlone(namespace, name, command, locationHint)).then(
      (answer) => (clearTimeout(timer), resolve(answer)),
      (error) => (clearTimeout(timer), reject(error)),
    );
  });
}

/**
 * Repeats a command in the background until it has arrived. Gives the first attempt.
 * @param {import('./http.js').Client} client
 * @param {Namespace} namespace
 * @param {string} name
 * @param {string} command
 * @param {number} timeout
 * @param {boolean} shared
 */
export function deliver(client, namespace, name, command, timeout, shared) {
  const attempt = () => callActor(namespace, name, command, timeout, shared);
  const [first, giveUp] = [attempt(), Date.now() + PERSISTENCE];
  /** @type {(pause: number) => (error: unknown) => Promise<unknown> | void} */
  const retryAfter = (pause) => (error) => {
    if (Date.now() + pause > giveUp) return logError(`a settle for account ${name} could not be delivered: ${error}`);
    return scheduler
      .wait(pause)
      .then(attempt)
      .catch(retryAfter(Math.min(pause * 2, LONGEST_PAUSE)));
  };
  client.waitUntil(first.catch(retryAfter(250)));
  return first;
}
