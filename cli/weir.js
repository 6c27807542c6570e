#!/usr/bin/env node
// The `weir` command. It starts on a fresh clone, so nothing that imports a package is loaded before set-up.
import { check } from './commands/check.js';
import { dev } from './commands/dev.js';
import { exportAccounts } from './commands/export.js';
import { importAccounts } from './commands/import.js';
import { init } from './commands/init.js';
import { prices } from './commands/prices.js';
import { replay } from './commands/replay.js';
import { usage } from './commands/usage.js';
import { commandHelp, generalHelp } from './help.js';
import { manifest } from './system/npm.js';
import { main, UserError } from './system/report.js';

/** @import { CommandName } from './command-line.js' */

/** @type {Record<CommandName, (args: string[]) => Promise<unknown>>} */
const RUN = { dev, check, init, prices, replay, usage, export: exportAccounts, import: importAccounts };
const HELP_FLAGS = ['--help', '-h'];

/** @param {string} typed */
function commandNamed(typed) {
  if (Object.hasOwn(RUN, typed)) return /** @type {CommandName} */ (typed);
  throw new UserError(`weir: there is no command "${typed}".\n\n${generalHelp()}`);
}

await main(async () => {
  const words = process.argv.slice(2);
  const [name, ...args] = words;
  if (name === 'help' || words.some((word) => HELP_FLAGS.includes(word))) {
    const topic = words.find((word) => word !== 'help' && !word.startsWith('-'));
    return console.log(topic === undefined ? generalHelp() : commandHelp(commandNamed(topic)));
  }
  if (name === '--version') return console.log(manifest.version);
  if (!name) throw new UserError(generalHelp());
  return RUN[commandNamed(name)](args);
});
