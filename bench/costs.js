// The counted parts of the benchmark: rows written, bytes shipped and memory used.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { silentWav } from '../cli/demo/media.js';
import { buildDir } from '../cli/system/paths.js';
import { startWeir } from './limiters.js';
import { runLoad } from './load.js';
import { compare, newKeys, withLimiters } from './method.js';

/** @typedef {import('./method.js').Part} Part */

/** Longer than a lease, so that any alarm that a request set has gone off. */
const ALARMS_DONE_MILLIS = 35_000;

/**
 * @param {import('./limiters.js').Limiter} limiter
 * @param {() => Promise<unknown>} work
 */
async function rowsWritten(limiter, work) {
  const before = await limiter.probe();
  await work();
  return (await limiter.probe()).rowsWritten - before.rowsWritten;
}

/**
 * @param {import('./method.js').Setup} setup
 * @param {number} connections
 */
function rowsPerRequest(setup, connections) {
  return compare({ ...setup, probed: true }, async (limiter) => {
    const key = await limiter.newKey();
    await limiter.send(key);
    const load = { url: limiter.url(), keys: [key], connections, seconds: 1 };
    // The origin also counts the requests that were under way when wrk stopped.
    return async () => {
      const before = setup.origin.served();
      return (await rowsWritten(limiter, () => runLoad(load))) / (setup.origin.served() - before);
    };
  });
}

/** @type {Part} */
export async function writes(setup) {
  const alone = await rowsPerRequest(setup, 1);
  const busy = await rowsPerRequest(setup, 32);
  const work = 'Rows written per request';
  return [
    { work: `${work}, one connection`, unit: '', ...alone, target: 'about 2', met: alone.weir <= 2.2 },
    {
      work: `${work}, 32 connections`,
      unit: '',
      ...busy,
      target: '0.5 or fewer',
      met: busy.weir <= 0.5,
      better: 'lower',
    },
  ];
}

/** @type {Part} */
export function quiet(setup) {
  return withLimiters({ ...setup, probed: true }, async (weir) => {
    const keys = [await weir.newTightKey(), ...(await newKeys(weir, 19))];
    const rows = await rowsWritten(weir, async () => {
      for (const key of keys) await weir.send(key);
      await sleep(ALARMS_DONE_MILLIS);
    });
    const lone = rows / keys.length;
    const seconds = Math.min(59, 15 * setup.seconds);
    const flood = await rowsWritten(weir, () =>
      runLoad({ url: weir.url(), keys: keys.slice(0, 1), status: 429, seconds }),
    );
    return [
      {
        work: "Rows written by an idle account's only request",
        unit: '',
        weir: lone,
        target: 'about 2',
        met: lone <= 2.2,
      },
      {
        work: `Rows written in ${seconds} s of refusals`,
        unit: '',
        weir: flood,
        target: '1 a minute',
        met: flood <= 1,
      },
    ];
  });
}

/** @type {Part} */
export async function crossings({ origin }) {
  const weir = await startWeir(origin.url, { probe: 'traced' });
  const read = async () => /** @type {Record<string, number>} */ (await weir.probe());
  try {
    const key = await weir.newKey();
    await weir.send(key);
    const before = await read();
    await weir.send(key);
    const after = await read();
    const names = {
      callsIn: 'Calls into the WASM',
      callsOut: 'Calls out of the WASM',
      promises: 'Promises that the WASM awaits',
      timers: 'Timers',
    };
    return Object.entries(names).map(([name, what]) => ({
      work: `${what}, for a lone request`,
      unit: '',
      weir: Number(after[name]) - Number(before[name]),
    }));
  } finally {
    await weir.stop();
  }
}

/** @type {Part} */
export async function size() {
  const weir = gzipSync(readFileSync(join(buildDir, 'weir_bg.wasm'))).length / 1000;
  return [{ work: 'WASM size, gzipped', unit: ' KB', weir }];
}

/** @type {Part} */
export function memory(setup) {
  return withLimiters({ ...setup, probed: true }, async (weir) => {
    const audio = silentWav(25 * 2 ** 20).toString('base64');
    const body = new Blob([JSON.stringify({ turns: [{ role: 'user', audio }] })]);
    await Promise.all((await newKeys(weir, 4)).map((key) => weir.send(key, '/v1/converse', body)));
    const { wasmBytes, peakBufferedBytes } = await weir.probe();
    const peak = (wasmBytes + peakBufferedBytes) / 1e6;
    const work = 'WASM memory and peak buffered bytes, four 25 MiB WAV uploads at once';
    const note = `${(wasmBytes / 1e6).toFixed(1)} MB of it WASM`;
    return [{ work, unit: ' MB', weir: peak, note, target: 'under 100 MB', met: peak < 100 }];
  });
}
