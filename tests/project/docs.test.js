// The manual's examples load, and its links lead somewhere.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { checkPolicy } from '../../cli/runtime/wasm.js';
import { filesUnder, root } from '../../cli/system/paths.js';
import { anchorsOf, linksOf, pages, policyExamples, read } from '../support/manual.js';

test('every policy example loads, alone or added to the smallest one', async () => {
  const examples = policyExamples();
  assert.ok(examples.length > 5);
  for (const example of examples) {
    const { ok, message } = await checkPolicy(example);
    assert.ok(ok, `${message} in\n${example}`);
  }
});

test('every error code is in the HTTP API', () => {
  const source = filesUnder('src').map(read).join('\n');
  const codes = [...source.matchAll(/= \d{3} "\w+" "([\w.]+)"/g)].map(([, code]) => code);
  assert.ok(codes.length > 30);
  assert.deepEqual(
    codes.filter((code) => !read('docs/reference/http-api.md').includes(`\`${code}\``)),
    [],
  );
});

test('every link leads to a file, and to a heading in it', () => {
  const examples = filesUnder('examples').filter((file) => file.endsWith('.md'));
  for (const page of [...pages, ...examples]) {
    for (const { text, file, anchor } of linksOf(page)) {
      assert.ok(existsSync(join(root, file)), `${page}: ${text}`);
      assert.ok(!anchor || anchorsOf(file).includes(anchor), `${page}: ${text}`);
    }
  }
});

test('the index lists every page', () => {
  const listed = ['README.md', 'docs/README.md', ...linksOf('docs/README.md').map(({ file }) => file)];
  assert.deepEqual(
    pages.filter((page) => !listed.includes(page)),
    [],
  );
});
