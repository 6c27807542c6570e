// The price catalogue of the package @pydantic/genai-prices, or the user's own. Nothing here uses the network.
import { basename } from 'node:path';
import { calcPrice, findProvider, updatePrices, waitForUpdate } from '@pydantic/genai-prices';
import { distance } from 'fastest-levenshtein';
import { UserError } from '../system/report.js';
import { readCatalogue } from './catalogue-file.js';

/** @typedef {import('@pydantic/genai-prices').Provider} Provider */

/** The data carries no date, so this is the day on which the pinned version was published. */
export const CATALOGUE = { name: '@pydantic/genai-prices', version: '0.1.13', date: '2026-10-15' };

/** The bundled data, until `useCatalogue` replaces it. */
export let PROVIDERS = (await waitForUpdate()) ?? [];
export let SOURCE = `${CATALOGUE.name} ${CATALOGUE.version} of ${CATALOGUE.date}`;

/** Puts a file's data in place of the package's, for the whole process. @param {string} file as typed */
export function useCatalogue(file) {
  return readCatalogue(file, async (providers) => {
    updatePrices(({ setProviderData }) => setProviderData(providers));
    PROVIDERS = (await waitForUpdate()) ?? [];
    SOURCE = file === '-' ? 'a catalogue from standard input' : basename(file);
  });
}

const SUGGESTIONS = 5;

/** @param {string} typed @param {string[]} names */
function nearest(typed, names) {
  const wanted = typed.toLowerCase();
  const scored = [...new Set(names)].map((name) => {
    const edits = distance(wanted, name.toLowerCase());
    return { name, edits: name.toLowerCase().includes(wanted) ? Math.min(edits, 1) : edits };
  });
  const best = scored.sort((a, b) => a.edits - b.edits).slice(0, SUGGESTIONS);
  return best.map(({ name }) => name).join(', ');
}

/** @param {string} name */
export function providerNamed(name) {
  const provider = findProvider({ providerId: name });
  if (provider) return provider;
  const ids = PROVIDERS.map(({ id }) => id);
  throw new UserError(`weir: the catalogue has no provider "${name}". The nearest names are ${nearest(name, ids)}.`);
}

/**
 * A provider's models, with those that it resells.
 * @param {Provider} provider
 */
export function modelsOf(provider) {
  const resold = PROVIDERS.filter(({ id }) => provider.fallback_model_providers?.includes(id));
  return [provider, ...resold].flatMap(({ models }) => models);
}

/** @param {Provider} provider */
export const modelNames = (provider) => modelsOf(provider).map(({ id }) => id);

/**
 * The catalogue's entry for a model, with its prices at a time.
 * @param {Provider} provider
 * @param {string} model
 * @param {Omit<import('@pydantic/genai-prices').PriceOptions, 'provider' | 'providerId'>} [options]
 * @param {import('@pydantic/genai-prices').Usage} [usage]
 */
export function lookUp(provider, model, options = {}, usage = {}) {
  try {
    return calcPrice(usage, model, { providerId: provider.id, ...options });
  } catch (error) {
    throw new UserError(`weir: ${SOURCE} cannot price "${model}": ${/** @type {Error} */ (error).message}.`);
  }
}

/** @param {Provider} provider @param {string} model */
export function unknownModel(provider, model) {
  const names = nearest(model, modelNames(provider));
  return `weir: the catalogue has no model "${model}" at ${provider.id}. The nearest names are ${names}.`;
}
