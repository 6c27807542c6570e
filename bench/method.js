// How figures are taken: fresh processes for each part, contestants in turns, medians.
import { startWeir, startYardstick } from './limiters.js';

/**
 * @typedef {object} Setup
 * @property {{ url: string, served: () => number }} origin
 * @property {number} rounds
 * @property {number} seconds the length of one timed run
 * @property {string} [against] a built checkout, whose weir runs in the yardstick's place
 */

/**
 * One line of the table.
 * @typedef {object} Row
 * @property {string} work
 * @property {string} unit
 * @property {number} weir
 * @property {number} [yardstick]
 * @property {string} [note] in place of the ratio to the yardstick
 * @property {string} [target]
 * @property {boolean} [met]
 * @property {'higher' | 'lower'} [better] puts the row in the chart
 */

/** @typedef {(setup: Setup) => Promise<Row[]>} Part */
/** @typedef {import('./limiters.js').Limiter} Limiter */

/** @param {number[]} values */
export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2;
}

/**
 * Runs each once a round, reversing the order every round so that drift favours none, and gives their medians.
 * @template {string} Name
 * @param {number} rounds
 * @param {Record<Name, () => Promise<number>>} runs
 * @returns {Promise<Record<Name, number>>}
 */
export async function inTurns(rounds, runs) {
  const entries = Object.entries(runs).map(([name, run]) => ({ name, run, values: /** @type {number[]} */ ([]) }));
  for (let round = 0; round < rounds; round++) {
    for (const { run, values } of entries) values.push(await run());
    entries.reverse();
  }
  return /** @type {any} */ (Object.fromEntries(entries.map(({ name, values }) => [name, median(values)])));
}

/**
 * @template T
 * @param {Setup & { probed?: boolean }} setup
 * @param {(weir: Awaited<ReturnType<typeof startWeir>>, yardstick: Limiter) => Promise<T>} body
 */
export async function withLimiters({ origin, against, probed = false }, body) {
  const options = probed ? { probe: /** @type {const} */ ('probed') } : {};
  const rival = against ? startWeir(origin.url, { ...options, checkout: against }) : startYardstick(origin.url, options);
  const [weir, yardstick] = await Promise.all([startWeir(origin.url, options), rival]);
  try {
    return await body(weir, yardstick);
  } finally {
    await Promise.all([weir.stop(), yardstick.stop()]);
  }
}

/**
 * @template T
 * @param {ReturnType<typeof startWeir>} starting
 * @param {(weir: Awaited<ReturnType<typeof startWeir>>) => Promise<T>} body
 */
export async function using(starting, body) {
  const weir = await starting;
  return body(weir).finally(weir.stop);
}

/**
 * Measures weir and the yardstick in the same way.
 * @param {Setup & { probed?: boolean }} setup
 * @param {(limiter: Limiter) => Promise<() => Promise<number>>} prepare gives the run to repeat
 */
export function compare(setup, prepare) {
  return withLimiters(setup, async (weir, yardstick) =>
    inTurns(setup.rounds, { weir: await prepare(weir), yardstick: await prepare(yardstick) }),
  );
}

/**
 * Makes accounts, and gives a key for each.
 * @param {Limiter} limiter
 * @param {number} count
 */
export async function newKeys(limiter, count) {
  /** @type {string[]} */
  const keys = [];
  while (keys.length < count) keys.push(await limiter.newKey());
  return keys;
}
