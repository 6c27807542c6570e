// Turns the catalogue's rules for matching names into keys of `[models]`: full names, and prefixes that end in `*`.
import { UserError } from '../system/report.js';
import { lookUp, modelsOf, SOURCE } from './catalogue.js';

/** @typedef {import('./catalogue.js').Provider} Provider */
/** @typedef {import('@pydantic/genai-prices').MatchLogic} MatchLogic */

/** As in -2025-08-07, -20250929, -0613, -05-20 and -09-2025. */
const DATE = String.raw`[-@](\d{4}-\d\d-\d\d|\d{8}|\d{4}|\d\d-\d\d|\d\d-\d{4})`;
const ONLY_DATE = RegExp(`^${DATE}\\*?$`);
const ENDS_IN_DATE = RegExp(`${DATE}$`);
/** What stands for the newest of a model's dated ids, and is no part of them. */
const NEWEST = /-(latest|0)$/;
/** Endings that only a rule for any date takes, after "20". */
const ANY_DATES = ['991231', '99-12-31'];

/** A policy compares names without case. @param {string} name */
export const fold = (name) => name.trim().toLowerCase();

/** @param {string} name */
export const isFullName = (name) => Boolean(name.trim()) && !/[*\p{Cc}]/u.test(name) && Buffer.byteLength(name) <= 256;

/** @param {MatchLogic} rule @returns {Record<string, string>[]} */
function leavesOf(rule) {
  if ('or' in rule) return rule.or.flatMap(leavesOf);
  return 'and' in rule ? rule.and.flatMap(leavesOf) : [rule];
}

/** The plain text that every match of a pattern starts with. @param {string} regex */
const headOf = (regex) => (/^\^((?:[\w@:/= -]|\\\W)*)/.exec(regex)?.[1] ?? '').replaceAll('\\', '');

/**
 * An open-ended rule gives a prefix only where that cannot be a name, or has a date. `pro*` would also sell a dearer
 * `pro-image` that came out later.
 * @param {Record<string, string>} rule
 */
function keysOf({ equals, ends_with: end, starts_with: start, contains, regex }) {
  const stem = start ?? contains;
  const text = equals ?? end ?? stem ?? headOf(regex ?? '');
  if (!isFullName(text) || (regex && regex.replaceAll('\\', '') !== `^${text}$`)) return [];
  return [fold(stem && (/[-@:]$/.test(stem) || ENDS_IN_DATE.test(stem)) ? `${stem}*` : text)];
}

/**
 * The first rule that matches wins, so a dated id after a wide rule for its family would get the family's price.
 * @param {Provider} provider
 */
function checkOrder(provider) {
  for (const { id, prices } of provider.models.filter((model) => ENDS_IN_DATE.test(model.id))) {
    const first = lookUp(provider, id)?.model;
    if (first && JSON.stringify(first.prices) !== JSON.stringify(prices)) {
      throw new UserError(`weir: in ${SOURCE}, "${first.id}" also matches "${id}". List "${id}" before it.`);
    }
  }
}

/** The keys under which a provider's models are sold. */
export class ModelKeys {
  /** @param {Provider} provider */
  constructor(provider) {
    checkOrder(provider);
    this.provider = provider;
    const models = modelsOf(provider);
    const keys = models.flatMap(({ id, match }) => [{ equals: id }, ...leavesOf(match)].flatMap(keysOf));
    /** Every key that the catalogue spells out. */
    this.listed = [...new Set(keys)].filter((key) => this.modelAt(key));
    this.patterns = models.flatMap((model) =>
      leavesOf(model.match).flatMap(({ regex }) => (regex ? [{ model, head: fold(headOf(regex)) }] : [])),
    );
  }

  /** A name that a key covers, by which to look up its price. @param {string} key */
  sample(key) {
    if (!key.endsWith('*')) return key;
    const stem = key.slice(0, -1);
    const names = /[-@]20$/.test(stem) ? ANY_DATES.map((date) => stem + date) : [stem];
    return names.find((name) => lookUp(this.provider, name));
  }

  /** @param {string} key */
  modelAt(key) {
    const name = this.sample(key);
    return name === undefined ? undefined : lookUp(this.provider, name)?.model;
  }

  /**
   * The keys for a model's dated ids. They are not aliases, which would be forwarded without their date.
   * @param {string} name
   */
  dated(name) {
    const model = this.modelAt(name);
    if (!model || name.endsWith('*') || ENDS_IN_DATE.test(name)) return [];
    const short = fold(name).replace(NEWEST, '');
    const family = this.modelAt(short) ? short : fold(name);
    // Vertex AI puts an @ before the date of Anthropic's models.
    const marks = this.provider.id === 'google' && family.startsWith('claude') ? ['-', '@'] : ['-'];
    const anyDate = marks.map((mark) => `${family}${mark}20*`).filter((key) => this.modelAt(key) === model);
    const listed = this.listed.filter((key) => key.startsWith(family) && ONLY_DATE.test(key.slice(family.length)));
    return [...listed, ...anyDate.filter((key) => Buffer.byteLength(key) <= 256)];
  }

  /**
   * A key, and for a prefix the keys of the other models beneath it, so that none is billed at the prefix's price.
   * Where one of those cannot be written, the prefix is left out too.
   * @param {string} key @param {(key: string) => boolean} hasPrice
   */
  withExceptions(key, hasPrice) {
    if (!key.endsWith('*')) return [key];
    const stem = key.slice(0, -1);
    const own = this.modelAt(key);
    const others = this.listed.filter((other) => other.startsWith(stem) && this.modelAt(other) !== own);
    const hidesPattern = this.patterns.some(({ model, head }) => model !== own && head.startsWith(stem));
    return hidesPattern || !others.every(hasPrice) ? [] : [key, ...others];
  }
}
