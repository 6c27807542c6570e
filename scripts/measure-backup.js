// Measures `weir import` and `weir export` on bare workerd:
//   node scripts/measure-backup.js 1000 10000             that many small accounts
//   node scripts/measure-backup.js --rows 87600 876000    one account with that many rows of usage
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import { Deployment } from '../cli/backup/deployment.js';
import { ExportWriter } from '../cli/backup/file.js';
import { readAccount } from '../cli/backup/records.js';
import { weirWorker } from '../cli/runtime/worker-files.js';
import { startWorkerd } from '../cli/runtime/workerd.js';
import { root } from '../cli/system/paths.js';
import { scratchDir } from '../cli/system/processes.js';
import { main, UserError } from '../cli/system/report.js';

/** @import { Entry } from '../cli/backup/spool.js' */

const POLICY = 'version = 1\nroutes.models.match = ["GET /v1/models"]\nplans.free.min_deposit = 0';
const VARS = { WEIR_ADMIN_TOKEN: randomUUID(), WEIR_KEY_SECRET: randomUUID(), WEIR_ORIGIN_URL: 'http://127.0.0.1' };
const REPORT_USE = 'data:text/javascript,process.on("exit",()=>console.log(JSON.stringify(process.resourceUsage())))';

/** @param {string[]} args */
async function measure(args) {
  const started = performance.now();
  const env = { ...process.env, ...VARS };
  const words = ['--import', REPORT_USE, join(root, 'cli/weir.js'), ...args];
  const child = spawn(process.execPath, words, { env, stdio: ['ignore', 'pipe', 'inherit'] });
  const [output, [code]] = await Promise.all([text(child.stdout), once(child, 'close')]);
  if (code !== 0) throw new UserError(`weir: ${args[0]} failed.`);
  const { userCPUTime, systemCPUTime, maxRSS } = JSON.parse(output);
  const seconds = (performance.now() - started) / 1000;
  const cpu = (userCPUTime + systemCPUTime) / 1e6;
  return `${args[0]}: ${seconds.toFixed(0)} s, ${cpu.toFixed(1)} s of CPU, ${Math.round(maxRSS / 1024)} MiB at most`;
}

/**
 * Usage of ten keys and models in each hour, so 87,600 rows are a year.
 * @param {number} rows
 * @returns {Generator<Entry[]>}
 */
function* usageRows(rows) {
  const totals = JSON.stringify({ requests: 12, usage: { input: 34_567, cached: 8901, output: 2345 }, cost: 0 });
  for (let row = 0; row < rows; row++) {
    const hour = String(400_000 + Math.floor(row / 10)).padStart(8, '0');
    yield [[`usage/${hour}/key_0123456789abcde${row % 10}/gpt-5-mini`, totals, null]];
  }
}

/**
 * An export of copies of one account, which has a key, five credits and `rows` rows of usage.
 * @param {Deployment} deployment
 * @param {{ accounts: number, rows: number }} size
 */
async function* sampleLines(deployment, { accounts, rows }) {
  await deployment.call('PUT', '/accounts/sample', {}, { name: 'Sample' });
  await deployment.call('POST', '/accounts/sample/keys', {}, {});
  for (const id of 'abcde') {
    await deployment.call('POST', '/accounts/sample/credits', {}, { id, kind: 'purchase', amount_usd: 5 });
  }
  const entries = await readAccount(deployment, 'sample');
  await deployment.call('DELETE', '/accounts/sample');
  function* pages() {
    yield entries;
    yield* usageRows(rows);
  }
  const writer = new ExportWriter(await deployment.call('GET', '/backup'));
  yield writer.header();
  for (let index = 0; index < accounts; index++) {
    yield* writer.part({ type: 'account', id: `account-${index}` }, { pages });
  }
  yield writer.end();
}

await main(async () => {
  const { values, positionals } = parseArgs({ options: { rows: { type: 'boolean' } }, allowPositionals: true });
  const counts = positionals.map(Number);
  if (!counts.length || !counts.every(Number.isInteger)) throw new UserError('weir: give numbers of accounts, or of rows.');
  for (const count of counts) {
    const scratch = scratchDir();
    const sample = join(scratch.path, 'sample.jsonl');
    const copy = join(scratch.path, 'copy.jsonl');
    const worker = weirWorker(POLICY, VARS);
    const sockets = { weir: { service: worker.name } };
    const { urls, kill } = await startWorkerd({ workers: [worker], sockets, state: scratch.path });
    const size = values.rows ? { accounts: 1, rows: count } : { accounts: count, rows: 0 };
    const label = `${count} ${values.rows ? 'rows' : 'accounts'}`;
    await writeFile(sample, sampleLines(new Deployment(`${urls.weir}/admin`, VARS.WEIR_ADMIN_TOKEN), size));
    console.log(`${label}, ${await measure(['import', '--url', urls.weir, sample])}`);
    console.log(`${label}, ${await measure(['export', '--url', urls.weir, '--out', copy])}`);
    console.log(`${label}, ${(statSync(copy).size / 1e6).toFixed(1)} MB`);
    await kill();
    scratch.remove();
  }
});
