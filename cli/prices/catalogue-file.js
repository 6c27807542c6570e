// Reads a catalogue that the user names, in the form of genai-prices' data.json.
import { textOf } from '../system/input.js';
import { UserError } from '../system/report.js';

const TEXT_RULES = ['equals', 'starts_with', 'ends_with', 'contains', 'regex'];

/** @param {unknown} value */
const isTable = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);
/** @param {unknown} value */
const isText = (value) => typeof value === 'string' && value.trim() !== '';
/** @param {any} value */
const isRate = (value) => Number.isFinite(value) && value >= 0;
/** @param {any} value */
const isCount = (value) => Number.isSafeInteger(value) && value > 0;

/** @param {unknown} isMet @param {string} fault */
function expect(isMet, fault) {
  if (!isMet) throw new Error(fault);
}

/** @param {any} rule @param {string} place */
function checkMatch(rule, place) {
  const [[kind, value] = ['', undefined], ...more] = isTable(rule) ? Object.entries(rule) : [];
  const isList = ['or', 'and'].includes(kind) && Array.isArray(value);
  const isKnown = !more.length && (isList || (TEXT_RULES.includes(kind) && isText(value)));
  expect(isKnown, `${place}: "match" needs one of ${TEXT_RULES.join(', ')}, or a list under "or" or "and"`);
  if (isList) for (const inner of value) checkMatch(inner, place);
  try {
    if (kind === 'regex') RegExp(value);
  } catch {
    expect(false, `${place}: ${JSON.stringify(value)} is not a regular expression`);
  }
}

/** Also sorts tiers, since the last is taken for the longest input. @param {any} prices @param {string} place */
function checkPrices(prices, place) {
  expect(isTable(prices), `${place}: "prices" must be an object`);
  for (const [key, price] of Object.entries(prices)) {
    /** @type {any[] | undefined} */
    const tiers = isRate(price?.base) && Array.isArray(price.tiers) ? price.tiers : undefined;
    const isTiered = tiers?.every((tier) => isCount(tier?.start) && isRate(tier.price));
    expect(isRate(price) || isTiered, `${place}: ${key} must be a number from 0 up, or a "base" with "tiers"`);
    tiers?.sort((a, b) => a.start - b.start);
  }
}

/** @param {any} model @param {string} place */
function checkModel({ match, prices, price_variants: variants = [], max_output: most }, place) {
  checkMatch(match, place);
  const periods = Array.isArray(prices) ? prices : [{ prices }];
  expect(periods.length, `${place}: "prices" is an empty list`);
  expect(Array.isArray(variants), `${place}: "price_variants" must be a list`);
  for (const own of [...periods, ...variants]) checkPrices(own?.prices, place);
  expect(most === undefined || isCount(most), `${place}: max_output must be a whole number of tokens, from 1 up`);
}

/** @param {any} provider @param {number} index */
function checkedProvider(provider, index) {
  expect(isText(provider?.id), `provider ${index + 1} has no "id"`);
  const { id, name = id, models, provider_match: match, fallback_model_providers: resold = [] } = provider;
  expect(Array.isArray(models), `${id} has no list of "models"`);
  expect(Array.isArray(resold), `${id}: "fallback_model_providers" must be a list`);
  if (match !== undefined) checkMatch(match, id);
  for (const [at, model] of models.entries()) {
    expect(isText(model?.id), `model ${at + 1} of ${id} has no "id"`);
    checkModel(model, `${id}'s ${model.id}`);
  }
  // Only prices are wanted, and the library warns of extractors that are newer than it is.
  return { ...provider, name, extractors: [] };
}

/**
 * @param {string} file as typed
 * @param {(providers: import('@pydantic/genai-prices').Provider[]) => Promise<void>} use may find further faults
 */
export async function readCatalogue(file, use) {
  let text = '';
  for await (const chunk of textOf(file)) text += chunk;
  try {
    const providers = JSON.parse(text);
    expect(Array.isArray(providers) && providers.length, "it must be a list of providers, as genai-prices' data.json is");
    await use(providers.map(checkedProvider));
  } catch (error) {
    const cause = /** @type {Error} */ (error).message;
    throw new UserError(`${file}: ${error instanceof SyntaxError ? 'this is not JSON: ' : ''}${cause}`);
  }
}
