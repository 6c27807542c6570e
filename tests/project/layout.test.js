// The layout check of `npm run lint`, on small trees with planted violations.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { root } from '../../cli/system/paths.js';
import { finish, folderWith } from '../support/commands.js';

const ORDER = 'base policy storage window lease protocol account upstream directory meter host actors edge';
const FOLDERS = ORDER.split(' ');
const LIB = `${FOLDERS.map((folder) => `mod ${folder};`).join(' ')}\n`;
const CRATE = {
  'src/lib.rs': LIB,
  ...Object.fromEntries(FOLDERS.map((folder) => [`src/${folder}/mod.rs`, 'pub struct Thing;'])),
};

const check = (files) => finish([process.execPath, join(root, 'scripts/layout/index.js'), folderWith(files)]);

async function assertPasses(files) {
  const { code, output } = await check({ ...CRATE, ...files });
  assert.deepEqual({ code, output }, { code: 0, output: '' });
}

async function faultsOf(files) {
  const { code, stderr } = await check({ ...CRATE, ...files });
  assert.equal(code, 1);
  return stderr.trim();
}

/** src/policy/ with two files, whose mod.rs passes on what they define. */
const siblings = (a, b, parent = 'pub use a::A; pub use b::{B as Renamed};') => ({
  'src/policy/mod.rs': `mod a; mod b; ${parent}`,
  'src/policy/a.rs': `pub struct A;\n${a}`,
  'src/policy/b.rs': `pub struct B;\n\n${b}`,
});

test('of all pairs of folders, exactly those against the order are refused', async () => {
  const machines = ['account', 'upstream', 'directory'];
  const all = FOLDERS.map((folder) => `use crate::${folder}::Thing as T${folder};`).join('\n');
  const faults = await faultsOf(Object.fromEntries(FOLDERS.map((own) => [`src/${own}/mod.rs`, all])));
  for (const [rank, own] of FOLDERS.entries()) {
    for (const [line, other] of FOLDERS.entries()) {
      const isHidden = (machines.includes(own) || own === 'edge') && [...machines, 'actors'].includes(other);
      const isRefused = faults.includes(`src/${own}/mod.rs:${line + 1}: ${own} may not import ${other}`);
      assert.equal(isRefused, own !== other && (line > rank || isHidden), `${own} imports ${other}`);
    }
  }
});

test('a re-export hides no folder, and an unknown folder is refused', async () => {
  const faults = await faultsOf({
    'src/lib.rs': `${LIB} mod extra; pub use account::Thing;`,
    'src/extra.rs': '',
    'src/edge/mod.rs': 'use crate::Thing;',
  });
  assert.match(faults, /src\/edge\/mod\.rs:1: edge may not import account/);
  assert.match(faults, /src\/extra has no place/);
});

test('no two types of one folder share a name', async () => {
  const faults = await faultsOf(siblings('enum Reply {}', 'pub type Reply = u8;'));
  assert.equal(faults, 'src/policy/b.rs: src/policy has another type called Reply, in src/policy/a.rs');
  await assertPasses(siblings('impl Add for A { type Output = A; }', 'impl Add for B { type Output = B; }'));
});

test("the runtime's crates are for host and what follows it", async () => {
  const uses = 'use js_sys::Date;\nfn f() { ::getrandom::u32() }\n#[wasm_bindgen::prelude::wasm_bindgen]\nuse worker;';
  const faults = await faultsOf({ 'src/meter/mod.rs': uses });
  for (const [at, crate] of ['js_sys', 'getrandom', 'wasm_bindgen', 'worker'].entries()) {
    assert.ok(faults.includes(`src/meter/mod.rs:${at + 1}: meter is pure, and may not use ${crate}`), faults);
  }
  await assertPasses({
    'src/lib.rs': `${LIB} mod tools; use edge::Thing;`,
    'src/tools.rs': `${uses} use crate::{account::Thing, edge};`,
    'src/host/mod.rs': uses,
    'src/edge/mod.rs': `${uses} pub struct Thing;`,
  });
});

const WAYS_TO_IMPORT_B = [
  'use super::b::B;',
  'use crate::{base::Thing, policy::{b::{self, B}}};',
  'use self::super::b::*;',
  'use crate::policy::Renamed;',
  'fn f() -> Vec<super::b::B> {}',
  'use super::b as other; fn f() { other::B::new() }',
  'use super::{b::{self}}; fn f() { b::made_by_a_macro() }',
  'mod inner { fn f() { use super::super::b::B; } }',
  `fn f<'a>(_: &'a str) { g('"', "\\"", r#"""#); super::Renamed::new() }`,
  '#[cfg(not(test))] use super::b::B;',
  'struct S { #[cfg(test)] x: u8, y: super::b::B }',
];
for (const way of WAYS_TO_IMPORT_B) {
  test(`a cycle is found through: ${way}`, async () => {
    const faults = await faultsOf(siblings(way, 'use super::A;'));
    assert.match(faults, /^2 files import each other:\n/);
    assert.match(faults, /src\/policy\/a\.rs:2 imports \S+ from src\/policy\/b\.rs/);
    assert.match(faults, /src\/policy\/b\.rs:3 imports super::A from src\/policy\/a\.rs/);
  });
}

test('a longer cycle, through a parent that calls its child, is given in full', async () => {
  const faults = await faultsOf(siblings('use super::b::B;', 'use super::Own;', 'pub struct Own(a::A);'));
  assert.deepEqual(faults.split('\n'), [
    '3 files import each other:',
    '  src/policy/mod.rs:1 imports a::A from src/policy/a.rs',
    '  src/policy/a.rs:2 imports super::b::B from src/policy/b.rs',
    '  src/policy/b.rs:3 imports super::Own from src/policy/mod.rs',
  ]);
});

test('`mod` lines, comments, strings and test code import nothing', async () => {
  const harmless = `// use super::b::B;
    /* /* nested */ use super::b::B; */
    const TEXT: &str = "super::b::B";
    #[cfg(test)] use crate::edge::Thing;
    #[cfg(test)] impl<X, Y> super::b::B {}
    #[cfg(test)] mod tests { use super::super::b::B; use js_sys::Date; }
    use super::Own;`;
  await assertPasses({
    ...siblings(harmless, 'use super::a::A;', 'pub struct Own; #[cfg(test)] mod tests;'),
    'src/policy/tests.rs': 'use crate::edge::Thing;',
  });
});

for (const way of [
  "import { b } from '../b.js';",
  "import '../b.js';",
  'export * from "../b.js";',
  "await import('../b.js');",
  "/** @param {import('../b.js').B} b */",
  "/** @import { B } from '../b.js' */",
]) {
  test(`a cycle in JavaScript is found through: ${way}`, async () => {
    const faults = await faultsOf({ 'cli/x/a.js': `\n${way}`, 'cli/b.js': "import './x/a.js';" });
    assert.match(faults, /cli\/x\/a\.js:2 imports \.\.\/b\.js from cli\/b\.js/);
    assert.match(faults, /cli\/b\.js:1 imports \.\/x\/a\.js from cli\/x\/a\.js/);
  });
}

test('JavaScript in a string or a comment imports nothing', () =>
  assertPasses({ 'a.js': `// import './b.js';\nconst text = "import './b.js'";`, 'b.js': "import './a.js';" }));

test('a folder may have 18 source files, and no more', async () => {
  const files = (folder, count) =>
    Object.fromEntries(Array.from({ length: count }, (_, at) => [`${folder}/f${at}.${at % 2 ? 'js' : 'rs'}`, '']));
  await assertPasses({ ...files('cli', 18), ...files('cli/more', 18), ...files('node_modules', 19), 'cli/a.md': '' });
  assert.match(await faultsOf(files('tests/limits', 19)), /^tests\/limits\/ has 19 source files/);
});
