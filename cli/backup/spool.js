// Keeps pages of records until they are read back: in memory while they are few, and then in a temporary file.
import { randomUUID } from 'node:crypto';
import { open, unlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';

/** @typedef {[key: string, text: string, expires: number | null]} Entry */

const MAX_HELD_BYTES = 128 << 10;

/** @param {Entry} entry */
export const sizeOf = ([key, text]) => key.length + text.length;

/** V8 would answer a long stream of short-lived pages by keeping some 30 MiB more of garbage. */
export const keepHeapSmall = () => setFlagsFromString('--semi-space-growth-factor=1');

export class Spool {
  #folder;
  /** @type {Entry[]} */
  #held = [];
  #heldBytes = 0;
  /** @type {import('node:fs/promises').FileHandle | undefined} */
  #file;
  /** @type {number[]} the bytes of each page in the file */
  #lengths = [];

  constructor(folder = tmpdir()) {
    this.#folder = folder;
  }

  /** @param {Entry[]} entries */
  async add(entries) {
    for (const entry of entries) {
      this.#held.push(entry);
      this.#heldBytes += sizeOf(entry);
      if (this.#heldBytes >= MAX_HELD_BYTES) await this.#spill();
    }
  }

  async #spill() {
    if (!this.#file) {
      const path = join(this.#folder, `weir-${randomUUID()}.spool`);
      this.#file = await open(path, 'ax+', 0o600);
      // With no name, it goes with the process however that ends.
      await unlink(path);
    }
    const page = Buffer.from(JSON.stringify(this.#held));
    await this.#file.appendFile(page);
    this.#lengths.push(page.length);
    this.#held = [];
    this.#heldBytes = 0;
  }

  /** @returns {AsyncGenerator<Entry[]>} */
  async *pages() {
    let position = 0;
    for (const length of this.#lengths) {
      const page = Buffer.allocUnsafe(length);
      await this.#file?.read(page, 0, length, position);
      position += length;
      yield JSON.parse(page.toString());
    }
    if (this.#held.length) yield this.#held;
  }

  async close() {
    await this.#file?.close();
  }
}
