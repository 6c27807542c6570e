// The admin API of a running weir, for commands that go through every account.
import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../system/report.js';

const ATTEMPTS = 5;
const TIMEOUT = 30_000;
const AT_ONCE = 8;

/** weir's own refusal of a call. */
export class Refused extends UserError {
  /**
   * @param {string} message
   * @param {number} status
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {unknown} error
 * @param {number} status
 */
export const isRefusal = (error, status) => error instanceof Refused && error.status === status;

export class Deployment {
  #base;
  #token;

  /**
   * @param {string} base the admin API's URL
   * @param {string} token
   */
  constructor(base, token) {
    this.#base = base;
    this.#token = token;
  }

  /** @param {string | undefined} typed weir's address; with a path, that of its admin API */
  static at(typed) {
    const url = URL.canParse(typed ?? '') ? new URL(typed ?? '') : undefined;
    if (!url || !/^https?:$/.test(url.protocol)) {
      throw new UserError('weir: --url must be where weir runs, such as https://weir.example.com.');
    }
    const token = process.env.WEIR_ADMIN_TOKEN?.trim();
    if (!token || /[^ -~]/.test(token))
      throw new UserError("weir: set WEIR_ADMIN_TOKEN to that deployment's admin token.");
    return new Deployment(url.origin + (url.pathname.replace(/\/+$/, '') || '/admin'), token);
  }

  /**
   * Every call is safe to repeat, so one that fails for a passing reason is.
   * @param {string} method
   * @param {string} path
   * @param {Record<string, string>} [query]
   * @param {unknown} [body]
   * @returns {Promise<any>}
   */
  async call(method, path, query, body) {
    const headers = { authorization: `Bearer ${this.#token}`, 'content-type': 'application/json' };
    const url = `${this.#base}${path}?${new URLSearchParams(query)}`;
    for (let attempt = 1; ; attempt++) {
      let status = 503;
      let problem = '';
      try {
        const signal = AbortSignal.timeout(TIMEOUT);
        const reply = await fetch(url, { method, headers, body: JSON.stringify(body), redirect: 'manual', signal });
        const text = await reply.text();
        status = reply.status;
        problem = `answered ${status}, and not as weir's admin API does`;
        const json = JSON.parse(text);
        if (reply.ok) return json;
        problem = `answered ${status}: ${json.error.message}`;
      } catch (error) {
        const { cause, message } = /** @type {Error & { cause?: Error }} */ (error);
        problem ||= `cannot be reached: ${cause?.message || message}`;
      }
      const mayPass = status >= 500 || status === 429 || status === 408;
      if (!mayPass || attempt === ATTEMPTS) throw new Refused(`weir: ${this.#base}${path} ${problem}`, status);
      await sleep(125 * 2 ** attempt);
    }
  }

  /**
   * The pages of a list.
   * @param {string} path
   * @param {Record<string, string>} [query]
   * @returns {AsyncGenerator<any[]>}
   */
  async *pages(path, query) {
    let cursor = '';
    do {
      const page = await this.call('GET', path, { ...query, cursor });
      // An account's export has its windows in a list of their own.
      yield page.windows?.length ? page.data.concat(page.windows) : page.data;
      cursor = page.next_cursor;
    } while (cursor);
  }

  /** @returns {AsyncGenerator<{ id: string, name: string | null }>} */
  async *accounts() {
    for await (const page of this.pages('/accounts', { limit: '500' })) yield* page;
  }
}

/**
 * Works on a few items at once, and gives the results in the items' order.
 * @template T, U
 * @param {AsyncIterable<T>} items
 * @param {(item: T) => Promise<U>} work
 * @returns {AsyncGenerator<U>}
 */
export async function* inOrder(items, work) {
  /** @type {Promise<U>[]} */
  const running = [];
  for await (const item of items) {
    const result = work(item);
    // It is thrown when its turn comes.
    result.catch(() => {});
    if (running.push(result) === AT_ONCE) yield* running.splice(0, 1);
  }
  yield* running;
}
