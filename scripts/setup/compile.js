// Compiles the crate into build/, unless that already matches the sources.
// WEIR_FAST_BUILD=1 skips LTO and wasm-opt. WEIR_NO_BUILD=1 takes build/ as it is.
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { withLock } from '../lock.js';
import { buildDir, cacheDir, filesUnder, isCheckout, root } from '../paths.js';
import { run, scratchDir } from '../processes.js';
import { progress, UserError } from '../report.js';
import { ensureWasmBindgen, ensureWasmToolchain, TARGET } from './toolchain.js';

const BINDGEN_FLAGS = [
  ...['--target', 'web', '--out-name', 'weir'],
  ...['--no-typescript', '--omit-default-module-path', '--experimental-reset-state-function'],
];
const WASM_FEATURES = [
  'bulk-memory',
  'exception-handling',
  'multivalue',
  'mutable-globals',
  'nontrapping-float-to-int',
  'reference-types',
  'sign-ext',
  'simd',
];
const WASM_OPT_FLAGS = [
  '-Os',
  '--strip-debug',
  '--strip-producers',
  ...WASM_FEATURES.map((name) => `--enable-${name}`),
];
const FAST_PROFILE = {
  CARGO_PROFILE_RELEASE_LTO: 'off',
  CARGO_PROFILE_RELEASE_CODEGEN_UNITS: '64',
  CARGO_PROFILE_RELEASE_INCREMENTAL: 'true',
};

const fast = process.env.WEIR_FAST_BUILD === '1';

function sourceHash() {
  const rust = filesUnder('src').filter((file) => !/\/tests(\/|\.rs$)/.test(file));
  const hash = createHash('sha256').update([...BINDGEN_FLAGS, ...WASM_OPT_FLAGS].join(' '));
  for (const file of ['Cargo.toml', 'Cargo.lock', ...filesUnder('.cargo'), ...rust, ...filesUnder('dashboard')]) {
    hash.update(`\0${file}\0`).update(readFileSync(join(root, file)));
  }
  return hash.digest('hex');
}

/** Names the sources that build/ was made from; undefined if there is no build. */
export function buildStamp() {
  try {
    return readFileSync(join(buildDir, 'stamp'), 'utf8');
  } catch {
    return undefined;
  }
}

function isFresh() {
  const [stamp, hash] = [buildStamp(), sourceHash()];
  return stamp === hash || (fast && stamp === `${hash} fast`);
}

/** @returns {Promise<string>} the path of the module that cargo made */
async function cargoBuild() {
  const { name, cargo, env } = await ensureWasmToolchain();
  const targetDir = fast ? join(root, 'target/wasm-fast') : join(cacheDir, `target-${name}`);
  const flags = ['--release', '--target', TARGET, '--target-dir', targetDir];
  progress('compiling to WASM (a few minutes the first time)');
  // Clones share the compiled dependencies. Cargo goes by file times, so it could take another clone's weir for ours.
  if (!fast) await run(cargo, ['clean', '--quiet', '--package', 'weir', ...flags], { env });
  await run(cargo, ['build', '--lib', ...flags], { env: fast ? { ...env, ...FAST_PROFILE } : env });
  return join(targetDir, TARGET, 'release/weir.wasm');
}

/** @param {string} node */
async function compile(node) {
  const stamp = fast ? `${sourceHash()} fast` : sourceHash();
  const module = await cargoBuild();
  const scratch = scratchDir(join(root, '.build-'));
  const out = join(scratch.path, 'new');
  await run(await ensureWasmBindgen(), [module, ...BINDGEN_FLAGS, '--out-dir', out]);
  const glue = join(out, 'weir.js');
  writeFileSync(glue, `// @ts-nocheck\n${readFileSync(glue, 'utf8')}`);
  if (!fast) {
    progress('optimising the WASM');
    const wasm = join(out, 'weir_bg.wasm');
    await run(node, [join(root, 'node_modules/binaryen/bin/wasm-opt'), wasm, ...WASM_OPT_FLAGS, '-o', wasm]);
  }
  writeFileSync(join(out, 'stamp'), stamp);
  // The whole folder moves, so that no reader pairs new JavaScript with old WASM.
  if (existsSync(buildDir)) renameSync(buildDir, join(scratch.path, 'old'));
  renameSync(out, buildDir);
  scratch.remove();
}

/** @param {string} node runs wasm-opt */
export async function ensureBuild(node) {
  if (isCheckout && process.env.WEIR_NO_BUILD !== '1') {
    if (!isFresh()) await withLock(cacheDir, () => (isFresh() ? undefined : compile(node)));
  } else if (!buildStamp()) {
    const remedy = isCheckout ? 'Unset WEIR_NO_BUILD.' : 'Install weir-edge again, and let its `prepare` script run.';
    throw new UserError(`weir: there is no build in ${buildDir}. ${remedy}`);
  }
}
