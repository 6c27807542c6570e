// Builds the Workers of earlier releases, once, for the tests that run them beside today's.
import { copyFileSync, existsSync, mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { withLock } from '../../cli/system/lock.js';
import { cacheDir, root } from '../../cli/system/paths.js';
import { run, scratchDir } from '../../cli/system/processes.js';
import { progress } from '../../cli/system/report.js';
import { ensureWasmBindgen, ensureWasmToolchain } from './toolchain.js';
import { TARGET } from './wasm-target.js';

/** @typedef {{ number: number, commit: string, crates: string[] }} Release `crates` are those that today's lacks */

/** @type {Release[]} */
const RELEASES = [
  { number: 1, commit: '64299e2', crates: ['crc-3.4.0', 'crc-catalog-2.5.0'] },
  { number: 2, commit: '0ec1527', crates: [] },
];
const ARCHIVES = join(root, 'tests/fixtures/sources');
/** As those releases' own builds have them. */
const BINDGEN_FLAGS = [
  ...['--target', 'web', '--out-name', 'weir'],
  ...['--no-typescript', '--omit-default-module-path', '--experimental-reset-state-function'],
];

/** @param {string} folder */
const manifestTables = (folder) => readFileSync(join(folder, 'Cargo.toml'), 'utf8').split(/^(?=\[)/m);

/**
 * The release gets today's lock file, profile and npm packages. It then shares today's compiled dependencies and
 * wasm-bindgen, and nothing more is downloaded.
 * @param {Release} release
 * @param {string} tree
 */
async function unpack({ number, crates }, tree) {
  for (const archive of [`release-${number}.tar.gz`, ...crates.map((crate) => `${crate}.crate`)]) {
    await run('tar', ['-xzf', join(ARCHIVES, archive), '-C', tree]);
  }
  const patches = crates.map((crate) => `${crate.replace(/-[\d.]+$/, '')} = { path = "${crate}" }`);
  const manifest = [
    ...manifestTables(tree).filter((table) => !/^\[(profile|dev-dependencies)/.test(table)),
    ...manifestTables(root).filter((table) => table.startsWith('[profile')),
    '[patch.crates-io]',
    ...patches,
  ];
  writeFileSync(join(tree, 'Cargo.toml'), manifest.join('\n'));
  copyFileSync(join(root, 'Cargo.lock'), join(tree, 'Cargo.lock'));
  symlinkSync(join(root, 'node_modules'), join(tree, 'node_modules'));
}

/**
 * @param {string} cwd has the release's sources
 * @param {string} out
 */
async function compile(cwd, out) {
  const toolchain = await withLock(cacheDir, ensureWasmToolchain);
  const bindgen = await withLock(cacheDir, () => ensureWasmBindgen(toolchain));
  const { name, cargo, env } = toolchain;
  // Today's build has compiled nearly all the dependencies there, so only weir is left, and it goes unoptimised.
  const targetDir = join(cacheDir, `target-${name}`);
  const flags = ['--release', '--target', TARGET, '--target-dir', targetDir];
  await withLock(targetDir, async () => {
    await run(cargo, ['clean', '--quiet', '--package', 'weir', ...flags], { cwd, env });
    await run(cargo, ['rustc', '--lib', ...flags, '--', '-C', 'opt-level=0'], { cwd, env });
    await run(bindgen, [join(targetDir, TARGET, 'release/weir.wasm'), ...BINDGEN_FLAGS, '--out-dir', out]);
  });
}

/**
 * @param {Release} release
 * @param {string} folder
 */
async function build(release, folder) {
  progress(`compiling release ${release.number} to WASM (once)`);
  mkdirSync(cacheDir, { recursive: true });
  const scratch = scratchDir(join(cacheDir, '.release-'));
  const built = join(scratch.path, 'built');
  await unpack(release, scratch.path);
  await compile(scratch.path, join(built, 'build'));
  renameSync(join(scratch.path, 'worker'), join(built, 'worker'));
  renameSync(built, folder);
  scratch.remove();
}

/** @returns {Promise<string[]>} for each release in order, a folder with its `worker/` and `build/` */
export async function ensureReleases() {
  const folders = [];
  for (const release of RELEASES) {
    const folder = join(cacheDir, `release-${release.commit}`);
    await withLock(folder, () => (existsSync(folder) ? undefined : build(release, folder)));
    folders.push(folder);
  }
  return folders;
}
