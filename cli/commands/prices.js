// `weir prices`: prints `[models]` entries from a public catalogue.
import { COMMANDS, readCommandLine } from '../command-line.js';
import { installPackages } from '../set-up.js';
import { UserError, warn } from '../system/report.js';

const EXAMPLE = COMMANDS.prices.example;
const MOST_MARKUP = 10_000;

/** @param {string | undefined} typed */
function readMarkup(typed) {
  const percent = typed?.replace(/%$/, '');
  if (percent === undefined || (/^-?\d*\.?\d+$/.test(percent) && +percent > -100 && +percent <= MOST_MARKUP)) {
    return percent;
  }
  throw new UserError(`weir: --markup must be a percentage above -100 and up to ${MOST_MARKUP}, not "${typed}".`);
}

/** @param {string[]} args */
export async function prices(args) {
  const { values, positionals: models } = readCommandLine('prices', args);
  if (!values.provider) throw new UserError(`weir: prices needs --provider, as in: ${EXAMPLE}`);
  if (!models.length) throw new UserError(`weir: prices needs at least one model, as in: ${EXAMPLE}`);
  const odd = models.find((name) => /[*\p{Cc}]/u.test(name) || Buffer.byteLength(name) > 256);
  if (odd !== undefined) throw new UserError(`weir: ${JSON.stringify(odd)} is not the full name of one model.`);
  const markup = readMarkup(values.markup);
  await installPackages();
  const { modelEntries } = await import('../prices/entries.js');
  const { toml, notes } = modelEntries(values.provider, models, markup);
  // The blank line keeps it apart from a policy that it is appended to.
  console.log(`\n${toml}`);
  notes.forEach(warn);
}
