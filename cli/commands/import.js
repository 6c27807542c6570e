// `weir import`: restores an export, and leaves alone whatever is there already.
import { Deployment, inOrder } from '../backup/deployment.js';
import { openExport } from '../backup/file.js';
import { inPages, restoreAccount } from '../backup/records.js';
import { keepHeapSmall } from '../backup/spool.js';
import { readCommandLine } from '../command-line.js';
import { counted, progress, ticker, UserError, warn } from '../system/report.js';

/** @import { Header, Part } from '../backup/file.js' */
/** @import { Spool } from '../backup/spool.js' */

/**
 * @param {Deployment} deployment
 * @param {Header} header
 */
async function checkFit(deployment, { version, fingerprint, storage, shards }) {
  const own = await deployment.call('GET', '/backup', { fingerprint });
  if (version > (own.version ?? 1)) {
    throw new UserError(`weir: the export has version ${version}, which the deployment is too old for. Upgrade it first.`);
  }
  if (own.storage !== storage || own.shards !== shards) {
    throw new UserError(`weir: the export has storage format ${storage}, and the deployment has ${own.storage}.`);
  }
  if (!own.accepts) {
    const remedy = "Add the old secret to it, after a comma, or no customer's key would work. Nothing was imported.";
    throw new UserError(`weir: the deployment has another WEIR_KEY_SECRET than the export. ${remedy}`);
  }
}

/**
 * Gives the names of the records that differ from those already there.
 * @param {Deployment} deployment
 * @param {Part & { records: Spool }} part
 */
async function restoreDirectory(deployment, { id, records }) {
  const names = [];
  for await (const page of inPages(records)) {
    const { differing } = await deployment.call('PUT', `/backup/directory/${id}`, {}, { records: page });
    for (const [key] of differing) names.push(`the record ${key}`);
  }
  await records.close();
  return names;
}

/**
 * Applies to the restored accounts what Stripe has sent since their export, and while they were missing.
 * @param {Deployment} deployment
 * @param {() => void} onPage
 */
async function replayStripe(deployment, onPage) {
  const { version, shards } = await deployment.call('GET', '/backup');
  if (!version) return warn("this deployment is too old to apply Stripe's events since the export. Send them again.");
  for (let shard = 0; shard < shards; shard++) {
    for (let cursor = ''; cursor !== null; onPage()) {
      cursor = (await deployment.call('POST', `/backup/replay/${shard}`, { cursor })).next_cursor;
    }
  }
}

/** @param {string[]} args */
export async function importAccounts(args) {
  const { values, positionals } = readCommandLine('import', args);
  const [file = '-'] = positionals;
  if (positionals.length > 1 || file === '-') {
    throw new UserError('weir: import takes one file, as in: weir import --url URL backup.jsonl');
  }
  keepHeapSmall();
  const deployment = Deployment.at(values.url);
  const tick = ticker();
  // The whole file is checked first, so that a damaged one changes nothing.
  const backup = await openExport(file, {
    onHeader: (header) => checkFit(deployment, header),
    onPart: () => tick(() => `checking ${file}`),
  });

  const counts = { restored: 0, same: 0, differs: 0 };
  const summary = () => `restored ${counted(counts.restored, 'account')}; ${counts.same} already there`;
  /**
   * @param {string} name
   * @param {keyof typeof counts} result
   */
  function count(name, result) {
    counts[result]++;
    if (result === 'differs') warn(`${name} exists and differs from the export, so it was left as it is`);
    tick(summary);
  }
  // The directory goes first, so that no account hears of a payment from one that knows only part of its events.
  for await (const names of inOrder(backup.parts('directory'), (part) => restoreDirectory(deployment, part))) {
    names.forEach((name) => count(name, 'differs'));
  }
  const restored = inOrder(backup.parts('account'), async ({ id, records }) => ({
    id,
    result: await restoreAccount(deployment, id, records).finally(() => records.close()),
  }));
  for await (const { id, result } of restored) count(`account ${id}`, result);
  await replayStripe(deployment, () => tick(() => "applying Stripe's events"));
  if (counts.differs) throw new UserError(`weir: ${summary()}; ${counts.differs} left alone for differing`);
  progress(summary());
}
