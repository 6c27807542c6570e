// One incoming request: its body, its hang-up and its lifetime.
import { Reader } from './reader.js';

const DISCARD_BLOCK = 16 << 10;
/** The runtime ends a request 30 s after its hang-up or the end of its reply. The rest is a margin. */
const BACKGROUND_TIME = 29_700;

function ignore() {}

export class Client {
  #request;
  #context;
  /** @type {Reader | undefined} */
  #reader;
  /**
   * A read that is under way. It outlives a `fill` that gave up on it.
   * @type {Promise<Uint8Array | undefined> | undefined}
   */
  #block;
  #received = 0;
  #progressAt = 0;
  #isRead = false;
  /** @type {(nothing: null) => void} */
  #onInterrupt = ignore;
  /** @type {Promise<unknown> | undefined} */
  #gone;
  #endsAt = Infinity;
  /** The reply's body goes on after its head. */
  isStreamed = false;
  /** @type {(cause: unknown) => void} */
  hangUp = ignore;
  /**
   * What must happen before the WASM hears of a hang-up.
   * @type {(() => Promise<unknown>) | undefined}
   */
  beforeGone;

  /**
   * @param {Request} request
   * @param {ExecutionContext} context
   */
  constructor(request, context) {
    this.#request = request;
    this.#context = context;
  }

  /** @param {number} size */
  async #readBlock(size) {
    this.#reader ??= new Reader(/** @type {ReadableStream} */ (this.#request.body));
    this.#progressAt = Date.now();
    const block = await this.#reader.fill(size, () => (this.#progressAt = Date.now()));
    this.#block = undefined;
    this.#received += block?.length ?? 0;
    this.#isRead ||= !block;
    return block;
  }

  /**
   * @param {number} size
   * @param {number} patience
   * @param {number} deadline
   * @returns {Promise<Uint8Array | undefined | null>}
   */
  fill(size, patience, deadline = Infinity) {
    if (!this.hasUnreadBody()) return Promise.resolve(undefined);
    const block = (this.#block ??= this.#readBlock(size));
    /** @type {ReturnType<typeof setTimeout>} */
    let timer;
    /** @type {Promise<Uint8Array | undefined | null>} */
    const filling = new Promise((resolve, reject) => {
      const watch = () => {
        const left = Math.min(Math.min(this.#progressAt + patience, deadline) - Date.now(), patience);
        if (left > 0) return void (timer = setTimeout(watch, left));
        this.#isRead = true;
        resolve(null);
      };
      watch();
      this.#onInterrupt = resolve;
      block.then(resolve, reject);
    });
    return filling.finally(() => clearTimeout(timer));
  }

  finishReading() {
    this.#isRead = true;
  }

  hasUnreadBody() {
    return !this.#isRead && this.#request.body !== null;
  }

  /**
   * @param {number} most
   * @param {number} patience
   */
  async discard(most, patience) {
    while (this.#received < most && (await this.fill(DISCARD_BLOCK, patience)));
  }

  /** Resolving a promise is all that one request may do to another. */
  interrupt() {
    this.#onInterrupt(null);
  }

  interrupted() {
    return new Promise((resolve) => (this.#onInterrupt = resolve));
  }

  gone() {
    this.#gone ??= new Promise((resolve) => {
      const { signal } = this.#request;
      this.hangUp = () => {
        this.hangUp = ignore;
        this.markEnded();
        resolve(this.beforeGone?.());
      };
      if (signal.aborted) resolve(this.markEnded());
      else signal.addEventListener('abort', () => this.hangUp(undefined));
    });
    return this.#gone;
  }

  isGone() {
    return this.#request.signal.aborted;
  }

  /** @param {Response} response */
  replyWith(response) {
    if (!this.isStreamed && response.status !== 101) this.markEnded();
    return response;
  }

  /** The client has gone, or its reply is over. Only the first call counts, as with the runtime. */
  markEnded() {
    this.#endsAt = Math.min(this.#endsAt, Date.now() + BACKGROUND_TIME);
  }

  /** How long work in the background may still go on. */
  timeLeft() {
    return this.#endsAt - Date.now();
  }

  /** @param {Promise<unknown>} work */
  waitUntil(work) {
    this.#context.waitUntil(work);
  }
}
