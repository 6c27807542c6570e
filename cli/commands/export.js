// `weir export`: saves every account of a deployment.
import { open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { Deployment, inOrder } from '../backup/deployment.js';
import { ExportWriter } from '../backup/file.js';
import { takeSnapshot } from '../backup/snapshot.js';
import { keepHeapSmall } from '../backup/spool.js';
import { readCommandLine } from '../command-line.js';
import { typedPath } from '../policy-file.js';
import { counted, progress, ticker, UserError } from '../system/report.js';

/** @param {string[]} args */
export async function exportAccounts(args) {
  const { url, out } = readCommandLine('export', args).values;
  if (!out) throw new UserError('weir: export needs a file, as in: weir export --url URL --out backup.jsonl');
  keepHeapSmall();
  const deployment = Deployment.at(url);
  const header = await deployment.call('GET', '/backup');
  const tick = ticker();
  const writer = new ExportWriter(header);
  const path = typedPath(out);

  async function* lines() {
    yield writer.header();
    const read = async (/** @type {{ id: string }} */ { id }) => ({
      id,
      snapshot: await takeSnapshot(deployment, id, dirname(path)),
    });
    for await (const { id, snapshot } of inOrder(deployment.accounts(), read)) {
      // It has been deleted since it was listed.
      if (!snapshot) continue;
      yield* writer.part({ type: 'account', id }, snapshot);
      await snapshot.close();
      tick(() => `exported ${counted(writer.accounts, 'account')}`);
    }
    // These come last, so that they know of every payment that an account has.
    for (let shard = 0; shard < header.shards; shard++) {
      for await (const entries of deployment.pages(`/backup/directory/${shard}`)) {
        if (entries.length) yield* writer.part({ type: 'directory', id: `${shard}` }, { pages: () => [entries] });
      }
    }
    yield writer.end();
  }

  // An export that is broken off must not take the place of an earlier one.
  const partial = `${path}.partial`;
  const file = await open(partial, 'w', 0o600);
  try {
    for await (const text of lines()) await file.writeFile(text);
    // Only now is its version known.
    await file.write(writer.header(), 0);
    await file.sync();
    await file.close();
    await rename(partial, path);
  } finally {
    await file.close();
    await rm(partial, { force: true });
  }
  progress(`exported ${counted(writer.accounts, 'account')} to ${out}`);
}
