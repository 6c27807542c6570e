// `weir usage`: each account's usage and cost by model, from its own books, as CSV.
import { pipeline } from 'node:stream/promises';
import { Deployment, inOrder, isRefusal } from '../backup/deployment.js';
import { readCommandLine } from '../command-line.js';
import { installPackages } from '../set-up.js';
import { counted, ticker, UserError } from '../system/report.js';

const COUNTS = ['requests', 'tokens', 'input_tokens', 'cached_input_tokens', 'output_tokens'];
const MONEY = ['cost_usd', 'unbilled_usd'];
const DAY = 86_400_000;

/**
 * @param {string} flag
 * @param {string} [typed]
 */
function readDay(flag, typed = '') {
  const day = new Date(`${typed}T00:00:00Z`);
  if (day.getTime() >= 0 && day.toISOString().slice(0, 10) === typed) return day.getTime();
  throw new UserError(`weir: --${flag} must be a day such as 2030-01-31${typed && `, not "${typed}"`}.`);
}

/**
 * Money is summed in whole micro-dollars, so that it stays exact.
 * @param {Deployment} deployment
 * @param {{ id: string, name: string | null }} account
 * @param {Record<string, string>} range
 */
async function rowsOf(deployment, { id, name }, range) {
  /** @type {Map<string, number[]>} */
  const models = new Map();
  try {
    for await (const page of deployment.pages(`/accounts/${encodeURIComponent(id)}/usage`, range)) {
      for (const row of page) {
        const amounts = [
          ...COUNTS.map((column) => row[column]),
          ...MONEY.map((column) => Math.round((row[column] ?? 0) * 1e6)),
        ];
        const sums = models.get(row.model ?? '') ?? [];
        models.set(
          row.model ?? '',
          amounts.map((amount, at) => amount + (sums[at] ?? 0)),
        );
      }
    }
  } catch (error) {
    // It has been deleted since it was listed.
    if (isRefusal(error, 404)) return [];
    throw error;
  }
  const shown = (/** @type {number} */ sum, /** @type {number} */ at) =>
    at < COUNTS.length ? sum : (sum / 1e6).toFixed(6);
  return [...models.keys()].sort().map((model) => [id, name, model, ...(models.get(model) ?? []).map(shown)]);
}

/** @param {string[]} args */
export async function usage(args) {
  const { values } = readCommandLine('usage', args);
  const from = readDay('from', values.from);
  const to = readDay('to', values.to);
  if (from > to) throw new UserError('weir: --from must not be after --to.');
  const deployment = Deployment.at(values.url);
  await installPackages();
  const { stringify } = await import('csv-stringify');
  const range = { from: new Date(from).toISOString(), to: new Date(to + DAY).toISOString() };
  const tick = ticker();

  async function* rows() {
    let count = 0;
    for await (const own of inOrder(deployment.accounts(), (account) => rowsOf(deployment, account, range))) {
      yield* own;
      count++;
      tick(() => `read ${counted(count, 'account')}`);
    }
  }
  const csv = stringify({
    header: true,
    columns: ['account', 'name', 'model', ...COUNTS, ...MONEY],
    record_delimiter: 'windows',
    escape_formulas: true,
    quoted_match: /[;\t\r\n]/,
    // A spreadsheet skips spaces before a formula.
    cast: { string: (text) => text.replace(/^\s+(?=[=+\-@])/, "'$&") },
  });
  await pipeline(rows, csv, process.stdout, { end: false });
}
