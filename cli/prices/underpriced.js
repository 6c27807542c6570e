// Finds the models that a policy sells for less than the catalogue says that a third party charges.
import { findProvider } from '@pydantic/genai-prices';
import { parsePolicy } from '../project/policy-toml.js';
import { CATALOGUE, modelNames } from './catalogue.js';
import { fold } from './names.js';
import { tariffOf } from './tariff.js';

/** @typedef {import('../runtime/wasm.js').Upstream} Upstream */
/** @typedef {import('./tariff.js').Rates} Rates */
/** @typedef {import('./tariff.js').Tariff} Tariff */

/** The kinds whose price a kind of token takes when it has none, in order. @type {Record<string, string[]>} */
const WIDER = {
  cached_audio_input: ['cached_input', 'audio_input'],
  cached_image_input: ['cached_input', 'image_input'],
  cache_write_1h: ['cache_write'],
};
const PER_CALL = ['request', 'item', 'characters', 'minute'];

/** @param {unknown} value @returns {any[]} */
const listOf = (value) => [value ?? []].flat();

/** @param {string} pattern @param {string} name */
const covers = (pattern, name) => (pattern.endsWith('*') ? name.startsWith(pattern.slice(0, -1)) : pattern === name);

/** @param {string} key */
const isToken = (key) => /input|output|cache/.test(key);

/** @param {Rates} rates @param {string} key */
function inForce(rates, key) {
  const widest = isToken(key) ? [key.includes('output') ? 'output' : 'input'] : [];
  return Number(
    [key, ...(WIDER[key] ?? []), ...widest].map((own) => rates[own]).find((rate) => rate !== undefined) ?? 0,
  );
}

/**
 * @param {Rates} rates the model's over the route's
 * @param {any} entry of `[models]`
 * @param {Tariff} listed
 * @returns {string[]}
 */
function shortfalls(rates, entry, listed) {
  // A price in another unit, such as by the image for a model that is sold by the token, cannot be compared.
  const isComparable = Object.keys(listed.price).some((key) => key in rates);
  if (!isComparable && Object.keys(rates).length) return [];
  if (PER_CALL.some((key) => key in rates && !(key in listed.price))) return [];
  /** @param {string} label @param {Rates} own @param {Rates} theirs */
  const below = (label, own, theirs) =>
    Object.entries(theirs)
      .filter(([key, rate]) => inForce(own, key) < rate)
      .map(([key, rate]) => `${label}${key} ${inForce(own, key)} < ${rate}`);

  const found = below('', rates, listed.price);
  if (listed.long_context) {
    const { above, price } = listed.long_context;
    // Catalogue and provider can differ by one in where they draw the line.
    const long = entry?.long_context?.above <= above + 1 ? entry.long_context.price : {};
    found.push(...below('long_context ', { ...rates, ...long }, price));
  }
  for (const [tier, factor] of Object.entries(listed.service_tiers)) {
    const own = entry?.service_tiers?.[tier] ?? 1;
    const isBelow = (/** @type {string} */ key) => inForce(rates, key) * own < inForce(listed.price, key) * factor;
    if (own < factor && ['input', 'output'].some(isBelow)) found.push(`service_tiers ${tier} ${own} < ${factor}`);
  }
  return found;
}

/**
 * Each model that a route may send to a third party, with the provider that the catalogue knows it by.
 * @param {any} policy @param {Upstream[]} upstreams
 */
function* sales(policy, upstreams) {
  const keys = Object.keys(policy.models ?? {}).sort((a, b) => b.length - a.length);
  const named = keys.map(fold).filter((key) => !key.endsWith('*'));
  const hasTokenPrices = keys.some((key) => Object.keys(policy.models[key].price ?? {}).some(isToken));
  for (const upstream of upstreams.filter(({ third_party: isThirdParty }) => isThirdParty)) {
    const url = upstream.url ?? (upstream.binding ? undefined : upstreams[0]?.url);
    const atUrl = url ? findProvider({ providerApiUrl: url }) : undefined;
    for (const [routeName, route] of Object.entries(policy.routes ?? {})) {
      const listed = listOf(route.models).map(fold);
      const isMetered = route.meter === 'llm';
      const others = isMetered && atUrl ? modelNames(atUrl).map(fold) : [];
      for (const name of new Set([...named, ...listed.filter((own) => !own.endsWith('*')), ...others])) {
        const key = keys.find((own) => fold(own) === name) ?? keys.find((own) => covers(fold(own), name));
        const entry = key === undefined ? undefined : policy.models[key];
        const isServed = listed.length ? listed.some((own) => covers(own, name)) : isMetered;
        if (!isServed || (!entry && isMetered && hasTokenPrices)) continue;
        const targets = listOf(entry?.upstream ?? route.upstream ?? 'origin');
        const target = targets.find((own) => (own.name ?? own) === upstream.name);
        const model = target?.model ?? name;
        const provider = target && (atUrl ?? findProvider({ modelId: model }));
        const place = key === undefined ? `routes.${routeName}` : `models."${key}"`;
        if (provider) yield { place, provider, model, entry, rates: { ...route.price, ...entry?.price } };
      }
    }
  }
}

/**
 * One warning for each entry or route at fault, and provider.
 * @param {Buffer} bytes a checked policy
 * @param {Upstream[]} upstreams
 */
export function underpriced(bytes, upstreams) {
  const policy = parsePolicy(bytes);
  /** @type {Map<string, Map<string, string[]>>} */
  const faults = new Map();
  const sold = [...sales(policy, upstreams)];
  // A policy with no prices sells nothing.
  if (!sold.some(({ rates }) => Object.keys(rates).length)) return [];
  for (const { place, provider, model, entry, rates } of sold) {
    const listed = tariffOf(provider, model);
    const found = listed ? shortfalls(rates, entry, listed) : [];
    const subject = `${place} is priced below the catalogue of ${CATALOGUE.date} for ${provider.name}'s`;
    if (found.length) faults.set(subject, (faults.get(subject) ?? new Map()).set(model, found));
  }
  return [...faults].map(([subject, models]) => {
    const [[model, found] = ['', []]] = models;
    const more = models.size > 1 ? `, and for ${models.size - 1} more that it covers` : '';
    return `${subject} ${model} (${found.join(', ')})${more}.`;
  });
}
