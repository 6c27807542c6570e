// `weir prices`: prints `[models]` entries from a public catalogue.
import { COMMANDS, readCommandLine } from '../command-line.js';
import { installPackages, setUp } from '../set-up.js';
import { UserError, warn } from '../system/report.js';

const EXAMPLE = COMMANDS.prices.example;
const MOST_MARKUP = 10_000;
const LEAST_POLICY = `version = 1
plans.free.min_deposit = 0
routes.all = { match = "POST /*", meter = "llm" }`;

/** @param {string | undefined} typed */
function readMarkup(typed) {
  const percent = typed?.replace(/%$/, '');
  if (percent === undefined || (/^-?\d*\.?\d+$/.test(percent) && +percent > -100 && +percent <= MOST_MARKUP)) {
    return percent;
  }
  throw new UserError(`weir: --markup must be a percentage above -100 and up to ${MOST_MARKUP}, not "${typed}".`);
}

/** A file can hold numbers and names that no policy may. @param {string} toml @param {string} file */
async function checkLoads(toml, file) {
  await setUp();
  const { checkPolicy } = await import('../runtime/wasm.js');
  const checked = await checkPolicy(`${LEAST_POLICY}\n${toml}`);
  if (!checked.ok) throw new UserError(`${file}: a policy cannot take its prices: ${checked.message}`);
}

/** @param {string[]} args */
export async function prices(args) {
  const { values, positionals: models } = readCommandLine('prices', args);
  if (!values.provider) throw new UserError(`weir: prices needs --provider, as in: ${EXAMPLE}`);
  if (values.all && models.length) throw new UserError('weir: prices takes either --all or models, not both.');
  if (!values.all && !models.length) {
    throw new UserError(`weir: prices needs --all or at least one model, as in: ${EXAMPLE}`);
  }
  if (values.catalogue === '') throw new UserError('weir: --catalogue needs the name of a file.');
  const markup = readMarkup(values.markup);
  await installPackages();
  const { useCatalogue } = await import('../prices/catalogue.js');
  const { isFullName } = await import('../prices/names.js');
  const { modelEntries } = await import('../prices/entries.js');
  const odd = models.find((name) => !isFullName(name));
  if (odd !== undefined) throw new UserError(`weir: ${JSON.stringify(odd)} is not the full name of one model.`);
  if (values.catalogue) await useCatalogue(values.catalogue);
  const { toml, notes } = modelEntries(values.provider, values.all ? 'all' : models, markup);
  if (values.catalogue) await checkLoads(toml, values.catalogue);
  // The blank line keeps it apart from a policy that it is appended to.
  console.log(`\n${toml}`);
  notes.forEach(warn);
}
