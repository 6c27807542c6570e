// `weir --help`, and each command's own help.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { test } from 'node:test';
import { COMMANDS, readCommandLine } from '../../cli/command-line.js';
import { filesUnder, root } from '../../cli/system/paths.js';
import { finish, folderWith, succeed } from '../support/commands.js';
import { pages, read } from '../support/manual.js';

const WEIR = ['node', join(root, 'cli/weir.js')];
const cwd = folderWith();
const printed = async (...words) => (await succeed([...WEIR, ...words], { cwd })).stdout;
const names = filesUnder('cli/commands').map((file) => basename(file, '.js'));

test('the general help lists every command, however it is asked for', async () => {
  const help = await printed('--help');
  assert.deepEqual(help.match(/(?<=^ {2}weir )(?!help)\w+/gm).sort(), names);
  for (const words of [['help'], ['-h'], ['help', 'help']]) assert.equal(await printed(...words), help);
});

test('help for a command that does not exist is an error', async () => {
  for (const words of [['help', 'nothing'], ['nothing', '--help'], ['constructor']]) {
    const { code, stderr } = await finish([...WEIR, ...words], { cwd });
    assert.deepEqual([code, /there is no command "(nothing|constructor)"/.test(stderr)], [1, true]);
  }
});

for (const name of names) {
  test(`weir ${name} has a help of its own, with the flags that it takes, an example and a page`, async () => {
    const help = await printed(name, '--help');
    assert.ok(help.startsWith(`Usage: weir ${name} `));
    for (const words of [
      ['help', name],
      [name, '--wrong', '-h'],
    ]) {
      assert.equal(await printed(...words), help);
    }

    const flags = [...help.matchAll(/^ {2}--([\w-]+)( [A-Z]+)?.*/gm)];
    for (const [line, , value] of flags) assert.equal(/\((default: .+|required)\)$/.test(line), Boolean(value), line);
    // The parser stops at the first flag that it does not know.
    const all = flags.map(([, flag, value]) => (value ? `--${flag}=1` : `--${flag}`));
    assert.match((await finish([...WEIR, name, ...all, '--wrong'], { cwd })).stderr, /Unknown option '--wrong'/);

    const { values } = readCommandLine(name, RegExp(`^Example: weir ${name} (.*)`, 'm').exec(help)[1].split(' '));
    for (const [line, flag] of flags) assert.ok(flag in values || !line.endsWith('(required)'), flag);
    assert.ok(existsSync(/^Manual: +(.*)/m.exec(help)[1]));
  });
}

test('the manual uses only flags that exist', () => {
  const uses = pages.flatMap((page) => [...read(page).matchAll(RegExp(`weir (${names.join('|')}) ([^\`|#\n]*)`, 'g'))]);
  assert.ok(uses.length > 10);
  for (const [use, name, rest] of uses) {
    for (const flag of rest.match(/(?<=--)[\w-]+/g) ?? []) assert.ok(flag in COMMANDS[name].flags || flag === 'help', use);
  }
});
