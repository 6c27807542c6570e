// Batches this isolate's commands for one actor, since a call costs far more than a command.
//
// The commands of one batch keep their order. Calls do not: the runtime orders only those on one stub, and requests
// cannot share a stub. So every command must be safe in any order, or be sent after the answer to the one before.

/** @typedef {{ getByName(name: string, options?: { locationHint?: string }): Actor }} Namespace */
/** @typedef {{ command(text: string): Promise<string> }} Actor */
/** @typedef {{ command: string } & PromiseWithResolvers<string>} Waiter */
/** @typedef {{ waiters: Waiter[], opened: number, pause: number, longest: number }} Batch */

const ATTEMPTS = 3;
/** With fewer commands under way, waiting would seldom find company. */
const CROWD = 4;
/** Commands that left together come back together, so a crowd is remembered for a while. */
const CROWD_MEMORY = 100;
/** A batch leaves when none has joined it for this long, or when one of its commands has waited its longest. */
const LULL = 1;
const LONGEST_WAIT = 20;
/** For a command that may free a slot or keep one, and for one that waits only to go with the next. */
const BRIEF_WAIT = 5;
const MAX_BATCH = 64;
/** A batch that has not left by then has lost the request that was to send it. */
const ABANDONED_AFTER = 1000;
const MAX_BULKY = 8;
const BULKY_POLL = 5;
const LONGEST_REST = 1000;

/**
 * Either way round, since the clock may have jumped.
 * @param {number} time
 * @param {number} span
 */
const isWithin = (time, span) => Math.abs(Date.now() - time) <= span;

/** @param {unknown} error */
export const isOverload = (error) => Boolean(/** @type {{ overloaded?: boolean }} */ (error)?.overloaded);

export class Batcher {
  #namespace;
  #name;
  /** Commands under way that could join a batch, apart from the unhurried. */
  #batchable = 0;
  /** @type {Batch | undefined} */
  #batch;
  /** Unhurried commands under way. */
  #unhurried = 0;
  #crowdedAt = -Infinity;
  /** A command has come while one was, and none has since waited for company in vain. */
  #isQuick = false;
  /**
   * The deadlines of the bulky commands under way. A request that is cancelled removes nothing.
   * @type {Set<{ at: number, timeout: number }>}
   */
  #bulky = new Set();
  /** Calls in a row that found the actor overloaded, and the time of the latest to be let through since. */
  #overloads = 0;
  #triedAt = 0;
  /** Commands under way. */
  users = 0;
  /** @type {string | undefined} */
  locationHint;

  /**
   * @param {Namespace} namespace
   * @param {string} name
   */
  constructor(namespace, name) {
    this.#namespace = namespace;
    this.#name = name;
  }

  isIdle() {
    return this.users === 0 && this.#overloads === 0 && !this.#isQuick;
  }

  /** An actor that keeps saying that it is overloaded gets one new command at a time, ever further apart. */
  takesNewWork() {
    if (this.#overloads < 2) return true;
    if (isWithin(this.#triedAt, Math.min(50 * 2 ** this.#overloads, LONGEST_REST))) return false;
    this.#triedAt = Date.now();
    return true;
  }

  /**
   * Commands are safe to repeat, so a call that a restart cut off is tried again. An overloaded actor is left alone.
   * @param {string} text
   */
  async #call(text) {
    const options = this.locationHint ? { locationHint: this.locationHint } : undefined;
    for (let attempt = 1; ; attempt++) {
      try {
        const answer = await this.#namespace.getByName(this.#name, options).command(text);
        this.#overloads = 0;
        return answer;
      } catch (error) {
        if (isOverload(error) && this.#overloads++ < 2) this.#triedAt = Date.now();
        if (attempt === ATTEMPTS || isOverload(error)) throw error;
      }
    }
  }

  /** Sends the batch, and never fails. Each waiter has its own promise: another request's costs more to await. */
  async #flush() {
    const waiters = this.#batch?.waiters ?? [];
    this.#batch = undefined;
    try {
      const answers = (await this.#call(waiters.map(({ command }) => command).join('\n'))).split('\n');
      waiters.forEach(({ resolve }, index) => resolve(answers[index]));
    } catch (error) {
      for (const { reject } of waiters) reject(error);
    }
  }

  /**
   * @param {string} command
   * @param {number | undefined} pause how long it waits for company; with none it goes at once
   * @param {number} longest the same while company keeps coming
   */
  #join(command, pause, longest) {
    const batch = (this.#batch ??= { waiters: [], opened: Date.now(), pause: Infinity, longest });
    /** @type {Waiter} */
    const waiter = { command, ...Promise.withResolvers() };
    batch.waiters.push(waiter);
    batch.longest = Math.min(batch.longest, longest);
    if (pause === undefined || batch.waiters.length >= MAX_BATCH || !isWithin(batch.opened, ABANDONED_AFTER)) {
      this.#flush();
    } else if (pause < batch.pause) {
      batch.pause = pause;
      this.#flushAfter(batch, pause);
    }
    return waiter.promise;
  }

  /**
   * @param {Batch} batch
   * @param {number} pause
   */
  #flushAfter(batch, pause) {
    const size = batch.waiters.length;
    setTimeout(() => {
      if (this.#batch !== batch) return;
      const isGrowing = batch.waiters.length > size;
      if (isGrowing && isWithin(batch.opened, batch.longest - LULL)) return this.#flushAfter(batch, LULL);
      this.#isQuick &&= batch.waiters.length > 1;
      this.#flush();
    }, pause);
  }

  /**
   * @param {string} command
   * @param {{ isVital: boolean }} options
   */
  async sendBatched(command, { isVital }) {
    this.#isQuick ||= this.#unhurried > 0;
    this.#batchable++;
    try {
      return await this.#join(command, this.#isCrowded() ? LULL : undefined, isVital ? BRIEF_WAIT : LONGEST_WAIT);
    } finally {
      this.#batchable--;
    }
  }

  /**
   * For a command that nobody awaits. In quick traffic it waits to go with the next.
   * @param {string} command
   */
  async sendUnhurried(command) {
    this.#unhurried++;
    const pause = this.#isCrowded() || this.#isQuick ? BRIEF_WAIT : undefined;
    try {
      return await this.#join(command, pause, LONGEST_WAIT);
    } finally {
      this.#unhurried--;
    }
  }

  #isCrowded() {
    if (this.#batchable + this.#unhurried >= CROWD) this.#crowdedAt = Date.now();
    return isWithin(this.#crowdedAt, CROWD_MEMORY);
  }

  /**
   * A settle that is waiting in a batch is answered first, so that batching does not let this overtake it.
   * @param {string} command
   */
  async sendAlone(command) {
    if (this.#batch) await this.#flush();
    return this.#call(command);
  }

  /**
   * @param {string} command
   * @param {number} timeout
   */
  async sendBulky(command, timeout) {
    const place = { at: Date.now(), timeout };
    while (this.#bulky.size >= MAX_BULKY) {
      await scheduler.wait(BULKY_POLL);
      if (!isWithin(place.at, timeout)) throw new Error('it waited too long behind others');
      for (const other of this.#bulky) if (!isWithin(other.at, other.timeout)) this.#bulky.delete(other);
    }
    this.#bulky.add(place);
    try {
      return await this.sendAlone(command);
    } finally {
      this.#bulky.delete(place);
    }
  }
}
