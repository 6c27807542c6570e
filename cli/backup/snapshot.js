// One consistent state of an account, read from the admin API without holding it in memory.
import { isRefusal } from './deployment.js';
import { Spool } from './spool.js';

/** @import { Deployment } from './deployment.js' */
/** @import { Entry } from './spool.js' */

const ATTEMPTS = 5;

/** @param {string} id */
export const pathOf = (id) => `/backup/accounts/${encodeURIComponent(id)}`;

/**
 * @param {Entry} one
 * @param {Entry} other
 */
const byKey = ([one], [other]) => Number(one > other) - Number(one < other);

/** @param {Entry} entry */
const exists = ([, text]) => text !== null;

/** Records come in order of keys, and later pages correct those that have changed. Only the corrections are held. */
export class Snapshot {
  #spool;
  #lastKey = '';
  /** @type {Map<string, Entry>} */
  #corrections = new Map();

  /** @param {string} [folder] */
  constructor(folder) {
    this.#spool = new Spool(folder);
  }

  /** @param {Entry[]} page */
  async add(page) {
    const fresh = [];
    for (const entry of page.toSorted(byKey)) {
      if (entry[0] > this.#lastKey) {
        this.#lastKey = entry[0];
        fresh.push(entry);
      } else {
        this.#corrections.set(entry[0], entry);
      }
    }
    await this.#spool.add(fresh.filter(exists));
  }

  /**
   * Each record once, in order of keys.
   * @returns {AsyncGenerator<Entry[]>}
   */
  async *pages() {
    const corrections = [...this.#corrections.values()].filter(exists).sort(byKey);
    for await (const page of this.#spool.pages()) {
      const end = page.at(-1)?.[0] ?? '';
      const later = corrections.findIndex(([key]) => key > end);
      const due = corrections.splice(0, later < 0 ? corrections.length : later);
      yield [...page.filter(([key]) => !this.#corrections.has(key)), ...due].sort(byKey);
    }
    yield corrections;
  }

  close() {
    return this.#spool.close();
  }
}

/**
 * Undefined if there is no such account. The caller closes it.
 * @param {Pick<Deployment, 'pages'>} deployment
 * @param {string} id
 * @param {string} [folder] for a large account's temporary file
 * @returns {Promise<Snapshot | undefined>}
 */
export async function takeSnapshot(deployment, id, folder) {
  for (let attempt = 1; ; attempt++) {
    const snapshot = new Snapshot(folder);
    try {
      for await (const page of deployment.pages(pathOf(id))) await snapshot.add(page);
      return snapshot;
    } catch (error) {
      await snapshot.close();
      if (isRefusal(error, 404)) return undefined;
      if (!isRefusal(error, 409) || attempt === ATTEMPTS) throw error;
    }
  }
}
