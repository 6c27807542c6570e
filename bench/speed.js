// The timed parts of the benchmark.
import { chatBody, runLoad } from './load.js';
import { compare, inTurns, newKeys, withLimiters } from './method.js';

/** @typedef {import('./method.js').Part} Part */
/** @typedef {import('./method.js').Setup} Setup */

/** @typedef {{ accounts?: number, connections?: number, status?: number }} Shape */

export const SHAPES = { busy: {}, spread: { accounts: 200 }, latency: { connections: 1 }, refusals: { status: 429 } };

/**
 * Makes the accounts, lets V8 optimise, and gives the run to repeat.
 * @param {import('./method.js').Limiter} limiter
 * @param {number} seconds
 * @param {Shape} shape
 */
export async function prepareLoad(limiter, seconds, { accounts = 1, ...shape }) {
  const keys = shape.status === 429 ? [await limiter.newTightKey()] : await newKeys(limiter, accounts);
  for (const key of keys) await limiter.send(key);
  const load = { url: limiter.url(), keys, seconds, ...shape };
  await runLoad({ ...load, seconds: 3 * seconds });
  return () => runLoad(load);
}

/**
 * @param {Setup} setup
 * @param {'rate' | 'millis'} figure
 * @param {Shape} shape
 */
function compareLoad(setup, figure, shape) {
  return compare(setup, async (limiter) => {
    const run = await prepareLoad(limiter, setup.seconds, shape);
    return async () => (await run())[figure];
  });
}

/**
 * @param {string} work
 * @param {number} least the target, as a multiple of the yardstick
 * @param {Shape} shape
 * @returns {Part}
 */
const throughput = (work, least, shape) => async (setup) => {
  const rates = await compareLoad(setup, 'rate', shape);
  const met = rates.weir >= least * rates.yardstick;
  return [{ work, unit: '/s', ...rates, target: `${least}× or more`, met, better: 'higher' }];
};

export const busy = throughput('Admitted requests, one account, 32 connections', 1.25, SHAPES.busy);
export const spread = throughput('Admitted requests, 200 accounts, 32 connections', 0.85, SHAPES.spread);
export const refusals = throughput('Refusals, one account over its limit, 32 connections', 1, SHAPES.refusals);

/** @type {Part} */
export async function latency(setup) {
  const times = await compareLoad(setup, 'millis', SHAPES.latency);
  const met = times.weir <= 1.3 * times.yardstick;
  return [
    { work: 'Median latency, one connection', unit: ' ms', ...times, target: '1.3× or less', met, better: 'lower' },
  ];
}

/** @type {Part} */
export function scale(setup) {
  return withLimiters(setup, async (weir) => {
    /** An account of `size` times 50 keys, 50 credits, a million requests a minute and one second of past load. */
    const loadOn = async (/** @type {number} */ size) => {
      const limits = { rpm: size * 1e6, per_model_rpm: size * 1e6, tpm: size * 1e9 };
      const load = { url: weir.url(), keys: await weir.account({ keys: size * 50, credits: size * 50, limits }) };
      await runLoad({ ...load, seconds: size });
      return { ...load, seconds: setup.seconds };
    };
    const largeLoad = await loadOn(10);
    const { small, large } = await inTurns(setup.rounds, {
      // A new account each round, so that its history stays short.
      small: async () => (await runLoad(await loadOn(1))).rate,
      large: async () => (await runLoad(largeLoad)).rate,
    });
    const note = `${(large / small).toFixed(2)}× a small account's`;
    const work = 'Admitted requests with 10 times the limit, keys and history';
    return [{ work, unit: '/s', weir: large, note, target: 'within 10%', met: large >= 0.9 * small }];
  });
}

/**
 * The median time through weir less that straight to the origin, at a size and at a tenth of it.
 * @param {string} work
 * @param {number} size
 * @param {(size: number) => string} bodyOf
 * @returns {Part}
 */
const growth = (work, size, bodyOf) => (setup) =>
  withLimiters(setup, async (weir) => {
    const keys = [await weir.newKey()];
    const added = (/** @type {string} */ body) => async () => {
      const load = { keys, body, connections: 1 };
      const direct = await runLoad({ ...load, url: setup.origin.url, seconds: 1 });
      const through = await runLoad({ ...load, url: weir.url(), seconds: Math.min(setup.seconds, 2) });
      return through.millis - direct.millis;
    };
    await added(bodyOf(size))();
    const { small, large } = await inTurns(setup.rounds, {
      small: added(bodyOf(size / 10)),
      large: added(bodyOf(size)),
    });
    const note = `${(large / small).toFixed(1)}× that for a tenth`;
    return [{ work, unit: ' ms', weir: large, note, target: '10× or less', met: large <= 10 * small }];
  });

export const prompt = growth('Time added to a 100 KB prompt', 100_000, chatBody);
export const stream = growth('Time added to a stream of 2,000 events', 2000, (events) =>
  chatBody(undefined, { stream: true, stream_options: { include_usage: true }, events }),
);

/** @type {Part} */
export async function start(setup) {
  const times = await compare(setup, async (limiter) => {
    const key = await limiter.newKey();
    await limiter.send(key);
    return async () => {
      await limiter.kill();
      const began = performance.now();
      await limiter.start();
      await limiter.send(key);
      return performance.now() - began;
    };
  });
  const work = 'From starting workerd to the first admitted reply';
  return [{ work, unit: ' ms', ...times, target: '250 ms or less', met: times.weir <= 250 }];
}
