// `weir dev`: the launcher's flags. They are checked before set-up, which may take minutes.
import { readCommandLine } from '../command-line.js';
import { setUp } from '../set-up.js';
import { UserError } from '../system/report.js';

/** @param {string[]} args */
function readFlags(args) {
  const { values } = readCommandLine('dev', args);
  const { origin, port } = values;
  const [empty] = Object.entries(values).find(([, value]) => value === '') ?? [];
  if (empty) throw new UserError(`weir: --${empty} needs a value.`);
  if (port !== undefined && !(/^\d+$/.test(port) && Number(port) <= 65_535)) {
    throw new UserError(`weir: --port must be a number from 0 to 65535, not "${port}".`);
  }
  if (origin !== undefined && !(/^https?:\/\//i.test(origin) && URL.canParse(origin))) {
    throw new UserError(`weir: --origin must be a URL that starts with http:// or https://, not "${origin}".`);
  }
  return { ...values, port: port === undefined ? undefined : Number(port) };
}

/** @param {string[]} args */
export async function dev(args) {
  const flags = readFlags(args);
  const { node } = await setUp();
  const { launch } = await import('../launcher/launch.js');
  await launch(flags, node);
}
