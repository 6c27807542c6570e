// The files that `npm pack` ships lead only to each other.
import assert from 'node:assert/strict';
import { basename, dirname, join } from 'node:path';
import { test } from 'node:test';
import { root } from '../../cli/system/paths.js';
import { succeed } from '../support/commands.js';
import { linksOf, read } from '../support/manual.js';

// Some versions of npm run `prepare` even so, and it must not compile.
const pack = ['npm', 'pack', '--dry-run', '--json', '--ignore-scripts'];
const { stdout } = await succeed(pack, { cwd: root, env: { WEIR_NO_BUILD: '1' } });
const packed = Object.values(JSON.parse(stdout))[0].files.map(({ path }) => path);

test('every link in a packed page leads to a packed file', () => {
  const pages = packed.filter((file) => file.endsWith('.md') || file === 'LICENSE');
  for (const page of ['README.md', 'docs/README.md', 'examples/reseller/README.md']) assert.ok(pages.includes(page));
  const deadIn = (page) => linksOf(page).filter(({ file }) => !packed.includes(file));
  assert.deepEqual(
    pages.flatMap((page) => deadIn(page).map(({ text }) => `${page}: ${text}`)),
    [],
  );
});

test('every page that a packed message, comment or WASM names is packed', () => {
  // The strings in a WASM run together, so only a path under docs/ can be told from its neighbours.
  const pattern = (file) => (file.endsWith('.wasm') ? /docs\/[\w/-]+\.md/g : /(?<![\w./:-])[\w./-]+\.md\b/g);
  const others = packed.filter((file) => !/\.(md|png)$/.test(file));
  const mentions = others.flatMap((file) => (read(file).match(pattern(file)) ?? []).map((name) => [file, name]));
  assert.ok(mentions.length > 10);
  const leadsTo = ([file, name], target) => [name, join(dirname(file), name)].includes(target) || basename(target) === name;
  assert.deepEqual(
    mentions.filter((mention) => !packed.some((target) => leadsTo(mention, target))),
    [],
  );
});
