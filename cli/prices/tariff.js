// A catalogue's prices in the policy's terms, with a note of each that has no exact form there.
import { lookUp } from './catalogue.js';
import { divide, fraction, rounded, times } from './decimal.js';

/** @typedef {import('@pydantic/genai-prices').ModelPrice} ModelPrice */
/** @typedef {import('@pydantic/genai-prices').ModelInfo} ModelInfo */
/** @typedef {import('./catalogue.js').Provider} Provider */
/** @typedef {Record<string, number>} Rates */

/**
 * @typedef {object} Tariff
 * @property {string} id the catalogue's name for the model
 * @property {Rates} price
 * @property {{ above: number, price: Rates }} [long_context]
 * @property {Rates} service_tiers
 * @property {number} [max_output] in tokens
 * @property {string[]} notes
 */

/** The policy's key for each of the catalogue's that is for a million tokens. @type {Record<string, string>} */
const TOKEN_KEYS = {
  input_mtok: 'input',
  cache_read_mtok: 'cached_input',
  cache_write_mtok: 'cache_write',
  cache_write_1h_mtok: 'cache_write_1h',
  input_audio_mtok: 'audio_input',
  cache_audio_read_mtok: 'cached_audio_input',
  input_image_mtok: 'image_input',
  cache_image_read_mtok: 'cached_image_input',
  input_video_mtok: 'video_input',
  output_mtok: 'output',
  output_audio_mtok: 'audio_output',
  output_image_mtok: 'image_output',
  output_video_mtok: 'video_output',
};

/** The others, with how many of the policy's units the catalogue's is. @type {Record<string, [string, number]>} */
const OTHER_KEYS = {
  requests_kcount: ['request', 1000],
  web_searches_kcount: ['search', 1000],
  storage_searches_kcount: ['file_search', 1000],
  input_mchars: ['characters', 1],
  audio_hours: ['minute', 60],
  input_audio_hours: ['minute', 60],
};

const LEAST_RATE = 0.000001;
const FACTOR_PLACES = 6;

/** @param {ModelPrice[string]} price */
const baseOf = (price) => (typeof price === 'object' ? price.base : (price ?? 0));

/** @param {ModelPrice[string]} price */
const tiersOf = (price) => (typeof price === 'object' ? price.tiers : []);

/** For the longest input. @param {ModelPrice[string]} price */
const topOf = (price) => tiersOf(price).at(-1)?.price ?? baseOf(price);

/**
 * Today's prices. Where they change with the hour, those of the dearest hour.
 * @param {Provider} provider @param {string} name @param {Date} now @param {string[]} notes
 */
function standardPrices(provider, name, now, notes) {
  const found = lookUp(provider, name, { timestamp: now });
  if (!found || !Array.isArray(found.model.prices)) return found;
  const hours = [];
  for (const { constraint } of found.model.prices) {
    if (constraint?.type === 'start_date' && new Date(constraint.start_date) > now) {
      notes.push(`the prices change on ${constraint.start_date}: print them again then`);
    } else if (constraint?.type === 'time_of_date') {
      hours.push(constraint.start_time, constraint.end_time);
    }
  }
  const day = now.toISOString().slice(0, 'YYYY-MM-DDT'.length);
  const all = [found, ...hours.flatMap((time) => lookUp(provider, name, { timestamp: new Date(day + time) }) ?? [])];
  const total = (/** @type {typeof found} */ own) => Object.values(own.model_price).reduce(addBase, 0);
  if (new Set(all.map(total)).size > 1) notes.push('the prices change with the time of day: these are the highest');
  return all.reduce((dearest, other) => (total(other) > total(dearest) ? other : dearest));
}

/** @param {number} sum @param {ModelPrice[string]} price */
const addBase = (sum, price) => sum + baseOf(price);

/**
 * @param {ModelPrice} prices @param {import('./decimal.js').Fraction} markup @param {string[]} notes
 * @returns {Pick<Tariff, 'price' | 'long_context'>}
 */
function convert(prices, markup, notes) {
  /** @type {Rates} */
  const price = {};
  /** @type {Rates} */
  const long = {};
  /** @param {string} key @param {number} usd @param {number} per */
  function rate(key, usd, per) {
    const exact = rounded(divide(times(fraction(usd), markup), fraction(per)));
    if (exact === 0 || exact >= LEAST_RATE) return exact;
    notes.push(`${key} is raised from ${exact} to the least price that a policy takes`);
    return LEAST_RATE;
  }
  for (const [theirs, key] of Object.entries(TOKEN_KEYS).filter(([theirs]) => theirs in prices)) {
    price[key] = rate(key, baseOf(prices[theirs]), 1);
    if (tiersOf(prices[theirs]).length) long[key] = rate(key, topOf(prices[theirs]), 1);
  }
  for (const [theirs, [key, per]] of Object.entries(OTHER_KEYS).filter(([theirs]) => theirs in prices)) {
    price[key] = Math.max(price[key] ?? 0, rate(key, topOf(prices[theirs]), per));
    if (tiersOf(prices[theirs]).length) notes.push(`${key} depends on the input's length: this is for the longest`);
  }
  for (const theirs of Object.keys(prices).filter((key) => !(key in TOKEN_KEYS || key in OTHER_KEYS))) {
    notes.push(`weir has no price like ${theirs} = ${baseOf(prices[theirs])}, so it is left out`);
  }
  if (!Object.keys(prices).length) Object.assign(price, { input: 0, output: 0 });

  const starts = new Set(Object.values(prices).flatMap((own) => tiersOf(own).map(({ start }) => start)));
  if (starts.size > 1) notes.push(`the prices rise at ${[...starts].join(' and ')} tokens: here all rise at the first`);
  return Object.keys(long).length ? { price, long_context: { above: Math.min(...starts), price: long } } : { price };
}

/**
 * The factors that take each token price from `standard` to `variant`.
 * @param {ModelPrice} standard @param {ModelPrice} variant
 */
function factorsBetween(standard, variant) {
  const factors = Object.keys(TOKEN_KEYS).flatMap((key) =>
    [baseOf, topOf]
      .filter((rateOf) => rateOf(standard[key]) > 0)
      .map((rateOf) => divide(fraction(rateOf(variant[key])), fraction(rateOf(standard[key])))),
  );
  return [...new Set(factors.map((factor) => rounded(factor, FACTOR_PLACES)))];
}

/**
 * @param {Provider} provider @param {string} name @param {ModelInfo} model @param {Date} timestamp
 * @param {string[]} notes
 */
function serviceTiers(provider, name, model, timestamp, notes) {
  /** @type {Rates} */
  const tiers = {};
  const standard = lookUp(provider, name, { timestamp })?.model_price ?? {};
  const contexts = new Map(model.price_variants?.map(({ when }) => [JSON.stringify(when), when]));
  for (const priceContext of contexts.values()) {
    const variant = lookUp(provider, name, { timestamp, priceContext })?.model_price ?? {};
    const differing = Object.keys(variant).filter(
      (key) => JSON.stringify(variant[key]) !== JSON.stringify(standard[key]),
    );
    if (!differing.length) continue;
    const { service_tier: tier, ...rest } = priceContext;
    const factors = factorsBetween(standard, variant);
    if (!tier || Object.keys(rest).length || !factors.length) {
      const conditions = Object.entries(priceContext).map(([key, value]) => `${key} = ${value}`);
      notes.push(`the prices for ${conditions.join(' and ')} are left out: a policy has no such condition`);
      continue;
    }
    tiers[tier] = Math.max(...factors);
    if (factors.length > 1) notes.push(`${tier} has factors from ${Math.min(...factors)} up: this is the highest`);
    const others = differing.filter((key) => !(key in TOKEN_KEYS && key in standard));
    if (others.length) notes.push(`${tier}'s own ${others.join(' and ')} is left out`);
  }
  return tiers;
}

/**
 * @param {Provider} provider
 * @param {string} name
 * @param {{ markup?: import('./decimal.js').Fraction, now?: Date }} [options] `markup` is a factor
 * @returns {Tariff | undefined} undefined for a model that the catalogue does not have
 */
export function tariffOf(provider, name, { markup = fraction(1), now = new Date() } = {}) {
  /** @type {string[]} */
  const notes = [];
  const found = standardPrices(provider, name, now, notes);
  if (!found) return undefined;
  const rates = convert(found.model_price, markup, notes);
  const costOf = (/** @type {number} */ seconds) =>
    lookUp(provider, name, { timestamp: now }, { audio_seconds: seconds, input_audio_seconds: seconds })?.total_price;
  if (rates.price.minute && costOf(1) === costOf(2)) notes.push('the least charge for short audio is left out');
  const tiers = serviceTiers(provider, name, found.model, now, notes);
  const { id, max_output: most } = /** @type {ModelInfo & { max_output?: number }} */ (found.model);
  return { id, ...rates, service_tiers: tiers, max_output: most, notes };
}
