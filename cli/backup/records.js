// An account's stored records, as the admin API takes them back.
import { createHash, randomUUID } from 'node:crypto';
import { isRefusal } from './deployment.js';
import { pathOf, takeSnapshot } from './snapshot.js';
import { sizeOf } from './spool.js';

/** @import { Deployment } from './deployment.js' */
/** @import { Entry } from './spool.js' */
/** @typedef {{ pages(): AsyncIterable<Entry[]> | Iterable<Entry[]> }} Records they can be read more than once */

const PAGE_BYTES = 128 << 10;
/** An account exists once it has these, so they go last. */
const LAST = ['books', 'settings'];

/**
 * The counts of a limit. Version 1 of the export has none.
 * @param {Entry} entry
 */
export const isWindow = ([key]) => key.startsWith('counter/') || key === 'models/';

/**
 * For an account that is known to be small: all its records at once.
 * @param {Pick<Deployment, 'pages'>} deployment
 * @param {string} id
 */
export async function readAccount(deployment, id) {
  const snapshot = await takeSnapshot(deployment, id);
  const pages = [];
  for await (const page of snapshot?.pages() ?? []) pages.push(page);
  await snapshot?.close();
  return pages.flat();
}

/**
 * In pages of one size, none of them empty.
 * @param {Records} records
 * @returns {AsyncGenerator<Entry[]>}
 */
export async function* inPages(records) {
  let page = [];
  let bytes = 0;
  for await (const entries of records.pages()) {
    for (const entry of entries) {
      page.push(entry);
      bytes += sizeOf(entry);
      if (bytes < PAGE_BYTES) continue;
      yield page;
      page = [];
      bytes = 0;
    }
  }
  if (page.length) yield page;
}

/** The SHA-256 of records. */
export class Digest {
  #hash = createHash('sha256');

  /** @param {Entry[]} entries */
  add(entries) {
    this.#hash.update(entries.map((entry) => JSON.stringify(entry)).join(''));
  }

  hex() {
    return this.#hash.digest('hex');
  }
}

/**
 * Leaves out what time alone changes.
 * @param {Records} records
 * @param {number} now
 */
async function lastingDigest(records, now) {
  const digest = new Digest();
  for await (const page of records.pages()) {
    digest.add(page.filter((entry) => !isWindow(entry) && (entry[2] ?? Infinity) > now));
  }
  return digest.hex();
}

/**
 * Undefined if there is no such account.
 * @param {Deployment} deployment
 * @param {string} id
 * @param {Records} records
 */
async function compare(deployment, id, records) {
  const present = await takeSnapshot(deployment, id);
  if (!present) return undefined;
  const now = Date.now();
  const isSame = (await lastingDigest(present, now)) === (await lastingDigest(records, now));
  await present.close();
  return isSame ? 'same' : 'differs';
}

/**
 * @param {Deployment} deployment
 * @param {string} id
 * @param {Records} records
 */
async function sendPages(deployment, id, records) {
  const isLast = (/** @type {Entry} */ [key]) => LAST.includes(key);
  const last = [];
  // The first call places the actor, so the settings are needed before it.
  for await (const page of records.pages()) last.push(...page.filter(isLast));
  const query = { location_hint: JSON.parse(last.at(-1)?.[1] ?? '{}').location_hint ?? '' };
  const attempt = randomUUID();
  let page = 0;
  const send = (/** @type {Entry[]} */ entries) =>
    deployment.call('PUT', pathOf(id), query, { attempt, page: page++, records: entries });

  /** @type {Entry[] | undefined} */
  let unsent;
  for await (const entries of inPages(records)) {
    if (unsent) await send(unsent);
    unsent = entries.filter((entry) => !isLast(entry));
  }
  await send([...(unsent ?? []), ...last]);
}

/**
 * @param {Deployment} deployment
 * @param {string} id
 * @param {Records} records
 * @returns {Promise<'restored' | 'same' | 'differs'>}
 */
export async function restoreAccount(deployment, id, records) {
  const present = await compare(deployment, id, records);
  if (present) return present;
  try {
    await sendPages(deployment, id, records);
    return 'restored';
  } catch (error) {
    // It was there but not listed, or a call whose answer was lost has restored it.
    const found = isRefusal(error, 409) ? await compare(deployment, id, records) : undefined;
    if (!found) throw error;
    return found;
  }
}
