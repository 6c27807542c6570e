// Writes `[models]` entries from the catalogue.
import { UserError } from '../system/report.js';
import { modelsOf, providerNamed, SOURCE, unknownModel } from './catalogue.js';
import { fraction, plusPercent } from './decimal.js';
import { fold, ModelKeys } from './names.js';
import { tariffOf } from './tariff.js';

/** @typedef {import('./tariff.js').Tariff} Tariff */

/** @param {string} name */
const quoted = (name) => JSON.stringify(name);

/**
 * @param {object} values numbers, or tables of them
 * @returns {string}
 */
function inline(values) {
  const pair = (/** @type {[string, any]} */ [key, value]) =>
    `${/^[\w-]+$/.test(key) ? key : quoted(key)} = ${typeof value === 'object' ? inline(value) : value}`;
  return `{ ${Object.entries(values).map(pair).join(', ')} }`;
}

/** A catalogue's text must not end the comment that quotes it. @param {string} text */
const comment = (text) => `# ${text.replace(/\p{Cc}/gu, ' ')}`;

/** @param {string} name @param {Tariff} tariff */
function entry(name, { id, notes, max_output: most, ...tables }) {
  // The catalogue prices only the usual tier. Saying so makes weir refuse the dearer ones.
  const isByToken = Object.keys(tables.price).some((key) => /input|output/.test(key));
  if (isByToken && !Object.keys(tables.service_tiers).length) tables.service_tiers = { default: 1 };
  const filled = Object.entries(tables).filter(([, table]) => Object.keys(table).length);
  return [
    `[models.${quoted(name)}]${id === name ? '' : `   ${comment(`as ${id}`)}`}`,
    ...filled.map(([key, table]) => `${key} = ${inline(table)}`),
    ...(most ? [`max_output = ${most}`] : []),
    ...notes.map((note) => comment(`Not exact: ${note}.`)),
  ].join('\n');
}

/** @param {Tariff | undefined} tariff */
const isPriced = (tariff) => Object.keys(tariff?.price ?? {}).length > 0;

/** @param {string} name @param {Tariff} tariff */
const unwritable = (name, { notes }) => `no price of "${name}" can be written in a policy: ${notes.join('; ')}.`;

/**
 * One line for each of a model's notes, under the first of its keys.
 * @param {[string, Tariff][]} entries
 */
function notesOf(entries) {
  const firsts = entries.filter(([, { id }], index) => entries.findIndex(([, other]) => other.id === id) === index);
  return firsts.flatMap(([key, { notes }]) => notes.map((note) => `${key}: ${note}.`));
}

/**
 * For a whole provider: the models that have no entry, and a count of the notes, which would fill screens.
 * @param {[string, Tariff][]} entries @param {ModelKeys} keys @param {(key: string) => Tariff | undefined} tariffAt
 */
function summaryOf(entries, keys, tariffAt) {
  const written = new Set(entries.map(([, { id }]) => id));
  const missing = keys.provider.models.filter(({ id }) => !written.has(id));
  const inexact = entries.filter(([, { notes }]) => notes.length).length;
  return [
    ...missing.map(({ id }) => {
      const tariff = tariffAt(id);
      if (tariff?.id === id && !isPriced(tariff)) return unwritable(id, tariff);
      return `"${id}" is left out: the catalogue spells out no name that gets its prices.`;
    }),
    ...(inexact ? [`${inexact} of the ${entries.length} entries have a comment that starts with "Not exact".`] : []),
  ];
}

/**
 * @param {string} providerName
 * @param {string[] | 'all'} names as typed
 * @param {string} [percent] the markup, as decimal text
 * @returns {{ toml: string, notes: string[] }}
 */
export function modelEntries(providerName, names, percent) {
  const provider = providerNamed(providerName);
  const keys = new ModelKeys(provider);
  const options = { markup: plusPercent(fraction(percent ?? '0')), now: new Date() };
  const tariffAt = (/** @type {string} */ key) => tariffOf(provider, keys.sample(key) ?? key, options);
  const faults = (names === 'all' ? [] : [...new Set(names)]).flatMap((name) => {
    const tariff = tariffAt(name);
    if (!tariff) return [unknownModel(provider, name)];
    return isPriced(tariff) ? [] : [`weir: ${unwritable(name, tariff)}`];
  });
  if (faults.length) throw new UserError(faults.join('\n'));

  const wanted = (names === 'all' ? keys.listed : names)
    .flatMap((name) => [name, ...keys.dated(name)])
    .flatMap((key) => keys.withExceptions(key, (other) => isPriced(tariffAt(other))));
  // A policy takes each name once.
  /** @type {Map<string, [string, Tariff]>} */
  const byName = new Map();
  for (const key of wanted) {
    const tariff = byName.has(fold(key)) ? undefined : tariffAt(key);
    if (tariff && isPriced(tariff)) byName.set(fold(key), [key, tariff]);
  }
  const entries = [...byName.values()];
  if (names === 'all' && !entries.length) {
    const count = modelsOf(provider).length;
    throw new UserError(`weir: none of the ${count} models of ${provider.id} has a price that a policy can express.`);
  }
  const head = comment(`${provider.name}'s prices in ${SOURCE}${percent ? `, with a markup of ${percent}%` : ''}.`);
  return {
    toml: [head, ...entries.map(([key, tariff]) => entry(key, tariff))].join('\n\n'),
    notes: names === 'all' ? summaryOf(entries, keys, tariffAt) : notesOf(entries),
  };
}
