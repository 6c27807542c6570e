// `npm run bench`: weir beside the yardstick, a bare-bones JavaScript limiter, on bare workerd under wrk.
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { main, UserError } from '../cli/system/report.js';
import { buildStamp } from '../scripts/setup/compile.js';
import { setUp } from '../scripts/setup/index.js';
import { ensureProgram } from '../scripts/setup/packages.js';
import { chart, TABLE_HEAD, tableLine } from './present.js';

const USAGE = `Usage: npm run bench -- [PART ...] [--rounds 5] [--seconds 4] [--chart FILE]

  shown, hidden  CPU for a paced stream whose client asked for usage, and for one whose did not
  busy, spread   admitted requests a second, on one account and on 200
  latency        one connection
  refusals       refusals a second
  writes, quiet  rows written under load; by an idle account, and by refusals
  scale          an account of ten times the size
  prompt, stream the time added to a long prompt, and to a long stream
  upstream       throughput and rows with an upstream that has room, against none
  refill         the time until an upstream's freed slot is filled again
  queue          a step of an upstream's fair queue, with 10,000 waiting accounts
  tokens, users  a repeated login token against a key; 100,000 end users against 10
  replay         a replay of a million log lines
  features       CPU for a request, as the policy's features are put back one at a time
  crossings      calls into and out of the WASM, promises and timers, for one request
  size, start    the WASM's size; the time to the first reply
  memory         four large uploads at once
  abuse          an ordinary account beside stalled bodies, large uploads, huge metadata and floods

       npm run bench -- [PART ...] --against FOLDER

  runs the weir that is built in another checkout in the yardstick's place, and leaves out the targets

       npm run bench -- --owners

  in place of the parts, samples workerd with perf, and says where its CPU time goes`;

const FLAGS = /** @type {const} */ ({
  rounds: { type: 'string', default: '5' },
  seconds: { type: 'string', default: '4' },
  chart: { type: 'string' },
  against: { type: 'string' },
  owners: { type: 'boolean' },
  help: { type: 'boolean' },
});

/**
 * @param {string} flag
 * @param {string} text
 */
function wholeNumber(flag, text) {
  if (!/^[1-9]\d*$/.test(text)) throw new UserError(`bench: --${flag} must be a whole number above 0, not "${text}".`);
  return Number(text);
}

/** @returns {Promise<Record<string, import('./method.js').Part>>} */
async function loadParts() {
  const { busy, spread, latency, refusals, scale, prompt, stream, start } = await import('./speed.js');
  const { shown, hidden } = await import('./streams.js');
  const { writes, quiet, crossings, size, memory } = await import('./costs.js');
  const { queue } = await import('./queue.js');
  const { abuse } = await import('./abuse.js');
  const { upstream, refill } = await import('./upstream.js');
  const { tokens, users } = await import('./callers.js');
  const { replay } = await import('./replay.js');
  const { features } = await import('./features.js');
  const first = { shown, hidden, busy, spread, latency, refusals, writes, quiet, scale, prompt, stream };
  return { ...first, upstream, refill, queue, tokens, users, replay, features, crossings, size, start, memory, abuse };
}

await main(async () => {
  const { values, positionals } = parseArgs({ options: FLAGS, allowPositionals: true });
  if (values.help) return console.log(USAGE);
  const rounds = wholeNumber('rounds', values.rounds);
  const seconds = wholeNumber('seconds', values.seconds);
  await setUp();
  await ensureProgram('wrk', 'the benchmark');
  const parts = await loadParts();
  const unknown = positionals.find((name) => !Object.hasOwn(parts, name));
  if (unknown) throw new UserError(`bench: there is no part "${unknown}".\n\n${USAGE}`);
  const origin = await (await import('./origin.js')).startOrigin();
  if (values.owners) {
    await ensureProgram('perf', 'sampling workerd', 'linux-perf');
    return console.log(await (await import('./owners.js')).owners({ origin, rounds, seconds }));
  }

  const build = buildStamp()?.endsWith('fast') ? ' The build is a quick one, so weir is slower than it ships.' : '';
  console.log(`Medians of ${rounds} runs of ${seconds} s, on ${cpus().length} cores of ${cpus()[0]?.model}.${build}\n`);
  console.log(values.against ? TABLE_HEAD.replace('yardstick', 'the other') : TABLE_HEAD);
  const rows = [];
  for (const [name, part] of Object.entries(parts)) {
    if (positionals.length && !positionals.includes(name)) continue;
    for (const row of await part({ origin, rounds, seconds, against: values.against })) {
      console.log(tableLine(values.against ? { ...row, target: undefined, met: undefined } : row));
      rows.push(row);
    }
  }
  if (values.chart) writeFileSync(values.chart, chart(rows));
});
