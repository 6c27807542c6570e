// The text of `weir --help` and of `weir COMMAND --help`.
import { join } from 'node:path';
import { COMMANDS } from './command-line.js';
import { root } from './system/paths.js';

/** @import { Command, CommandName, Flag } from './command-line.js' */

/** @param {string[][]} rows of a term and its meaning */
function columns(rows) {
  const width = Math.max(...rows.map(([term = '']) => term.length));
  return rows.map(([term = '', meaning]) => `  ${term.padEnd(width)}   ${meaning}`).join('\n');
}

/** @param {[string, Flag]} flag */
function flagRow([name, { value, about, otherwise }]) {
  if (!value) return [`--${name}`, about];
  return [`--${name} ${value}`, `${about} (${otherwise ? `default: ${otherwise}` : 'required'})`];
}

export function generalHelp() {
  const commands = Object.entries(COMMANDS).map(([name, { about }]) => [`weir ${name}`, about]);
  const others = [
    ['weir help COMMAND', "print a command's flags, defaults and an example"],
    ['weir --version', 'print the version'],
  ];
  return `Usage: weir <command>\n\n${columns([...commands, ...others])}\n\nManual: ${join(root, 'docs/README.md')}`;
}

/** @param {CommandName} name */
export function commandHelp(name) {
  /** @type {Command} */
  const { about, operands, flags, notes, example, page } = COMMANDS[name];
  const parts = [
    `Usage: weir ${name} [flags]${operands ? ` ${operands}` : ''}`,
    `${about.replace(/^./, (letter) => letter.toUpperCase())}.`,
    columns(Object.entries(flags).map(flagRow)),
    notes,
    `Example: ${example}\nManual:  ${join(root, page)}`,
  ];
  return parts.filter(Boolean).join('\n\n');
}
