// The file of an export: a header, each account's records and their digest, the directory's records, and an end.
import { linesOf, textOf } from '../system/input.js';
import { UserError } from '../system/report.js';
import { Digest, inPages, isWindow } from './records.js';
import { Spool } from './spool.js';

/** @import { Records } from './records.js' */
/** @typedef {{ version: number, storage: number, shards: number, fingerprint: string }} Header */
/** @typedef {{ type: 'account' | 'directory', id: string }} Part the id of a directory is its shard */

/** Version 2 has windows, which the release that wrote version 1 would refuse halfway through an import. */
const VERSIONS = [1, 2];

/** @param {object} fields */
const line = (fields) => `${JSON.stringify(fields)}\n`;

/** Makes the lines of one export. */
export class ExportWriter {
  #header;
  #version = 1;
  accounts = 0;

  /** @param {Header} deployment */
  constructor({ storage, shards, fingerprint }) {
    this.#header = { created_at: new Date(), storage, shards, fingerprint };
  }

  /** It has the oldest version that can hold the parts so far, and always the same length. */
  header() {
    return line({ type: 'weir_export', version: this.#version, ...this.#header });
  }

  /**
   * @param {Part} part
   * @param {Records} records
   */
  async *part({ type, id }, records) {
    const digest = new Digest();
    for await (const page of inPages(records)) {
      if (page.some(isWindow)) this.#version = 2;
      digest.add(page);
      yield line({ type: 'records', records: page });
    }
    this.accounts += Number(type === 'account');
    yield line({ type, id, sha256: digest.hex() });
  }

  end() {
    return line({ type: 'end', accounts: this.accounts });
  }
}

/**
 * Gives the header, then each part once it is known to be whole. Parts are numbered from 0, and only those that
 * `isWanted` takes come with their records.
 * @param {string} name
 * @param {(part: number) => boolean} isWanted
 * @returns {AsyncGenerator<(Header & { type: 'weir_export' }) | (Part & { records: Spool })>}
 */
async function* readLines(name, isWanted) {
  let records = new Spool();
  let digest = new Digest();
  let number = 0;
  let parts = 0;
  let accounts = 0;
  let hasBegun = false;
  let hasEnded = false;
  const fault = (/** @type {string} */ cause) => new UserError(`${name}:${number}: ${cause}`);
  for await (const lines of linesOf(textOf(name))) {
    for (const text of lines) {
      number++;
      if (!text.trim()) continue;
      const fields = parseLine(text);
      if (!hasBegun) {
        if (fields.type !== 'weir_export') throw fault('this is not a file that `weir export` wrote');
        if (!VERSIONS.includes(fields.version))
          throw fault(`this export has version ${fields.version}, and this release reads ${VERSIONS.join(' and ')}`);
        hasBegun = true;
        yield fields;
      } else if (hasEnded) {
        throw fault('the export goes on after its end');
      } else if (fields.type === 'records' && Array.isArray(fields.records) && fields.records.every(isEntry)) {
        digest.add(fields.records);
        if (isWanted(parts)) await records.add(fields.records);
      } else if (fields.type === 'account' || fields.type === 'directory') {
        if (digest.hex() !== fields.sha256) throw fault(`the records of ${fields.type} ${fields.id} have been changed`);
        yield { type: fields.type, id: String(fields.id), records };
        records = new Spool();
        digest = new Digest();
        parts++;
        accounts += Number(fields.type === 'account');
      } else if (fields.type === 'end') {
        if (fields.accounts !== accounts)
          throw fault(`${fields.accounts} accounts were exported, and the file has ${accounts}`);
        hasEnded = true;
      } else {
        throw fault('this line is damaged or cut short');
      }
    }
  }
  if (!hasEnded) throw fault('the export is cut short: it has no end');
}

/**
 * Checks the whole file, and gives a way to read its parts of either type. The caller closes each part's records.
 * @param {string} name
 * @param {{ onHeader(header: Header): Promise<void>, onPart(): void }} handlers
 */
export async function openExport(name, { onHeader, onPart }) {
  /** @type {Part['type'][]} a part is named only after its records */
  const types = [];
  for await (const item of readLines(name, () => false)) {
    if (item.type === 'weir_export') await onHeader(item);
    else types.push(item.type);
    onPart();
  }
  return {
    /** @param {Part['type']} type */
    async *parts(type) {
      if (!types.includes(type)) return;
      for await (const item of readLines(name, (part) => types[part] === type)) {
        if (item.type !== 'weir_export' && item.type === type) yield item;
      }
    },
  };
}

/** @param {any} entry */
const isEntry = (entry) => typeof entry?.[0] === 'string' && typeof entry[1] === 'string';

/** @param {string} text */
function parseLine(text) {
  try {
    return JSON.parse(text) ?? {};
  } catch {
    return {};
  }
}
