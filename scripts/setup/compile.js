// Compiles the crate into build/, unless that already matches the sources.
// WEIR_FAST_BUILD=1 skips LTO and wasm-opt. WEIR_NO_BUILD=1 takes build/ as it is.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { withLock } from '../../cli/system/lock.js';
import { buildDir, cacheDir, filesUnder, replayDir, root } from '../../cli/system/paths.js';
import { run, scratchDir } from '../../cli/system/processes.js';
import { progress, UserError } from '../../cli/system/report.js';
import { ensureWasmBindgen, ensureWasmToolchain } from './toolchain.js';
import { TARGET } from './wasm-target.js';

const BINDGEN_FLAGS = ['--target', 'web', '--out-name', 'weir', '--no-typescript', '--omit-default-module-path'];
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
  '-O3',
  // V8 compiles a function whole at its first call, so rare paths must stay in functions of their own.
  '--one-caller-inline-max-function-size=50',
  '--strip-debug',
  '--strip-producers',
  ...WASM_FEATURES.map((name) => `--enable-${name}`),
];
const FAST_PROFILE = {
  CARGO_PROFILE_RELEASE_OPT_LEVEL: '1',
  CARGO_PROFILE_RELEASE_LTO: 'off',
  CARGO_PROFILE_RELEASE_CODEGEN_UNITS: '64',
  CARGO_PROFILE_RELEASE_INCREMENTAL: 'true',
};

const fast = process.env.WEIR_FAST_BUILD === '1';

/**
 * One WASM that the crate can be built as.
 * @typedef {object} Product
 * @property {string} name
 * @property {string} folder
 * @property {string[]} cargo the command, and then its last arguments
 * @property {string[]} bindgen
 * @property {string[]} [optimise] for wasm-opt
 * @property {string[]} assets the files that it embeds
 */

/** @type {Product} */
const WORKER = {
  name: 'the Worker',
  folder: buildDir,
  cargo: ['build'],
  bindgen: [...BINDGEN_FLAGS, '--experimental-reset-state-function'],
  optimise: WASM_OPT_FLAGS,
  assets: filesUnder('dashboard'),
};

/**
 * It is never deployed, so it is built only when it is wanted.
 * @type {Product}
 */
export const REPLAY = {
  name: 'the replay',
  folder: replayDir,
  cargo: ['build', '--features', 'replay'],
  bindgen: [...BINDGEN_FLAGS, '--remove-name-section'],
  assets: [],
};

/** @param {Product} product */
function sourceHash({ cargo, bindgen, optimise = [], assets }) {
  const rust = filesUnder('src').filter((file) => !/\/tests(\/|\.rs$)/.test(file));
  const hash = createHash('sha256').update([...cargo, ...bindgen, ...optimise].join(' '));
  for (const file of ['Cargo.toml', 'Cargo.lock', 'build.rs', ...rust, ...assets]) {
    hash.update(`\0${file}\0`).update(readFileSync(join(root, file)));
  }
  return hash.digest('hex');
}

/** Names the sources that build/ was made from; undefined if there is no build. */
export function buildStamp({ folder } = WORKER) {
  try {
    return readFileSync(join(folder, 'stamp'), 'utf8');
  } catch {
    return undefined;
  }
}

/** @param {Product} product */
function isFresh(product) {
  const stamp = buildStamp(product);
  const hash = sourceHash(product);
  return stamp === hash || (fast && stamp === `${hash} fast`);
}

/**
 * Runs cargo and wasm-bindgen.
 * @param {string} out
 * @param {Product} product
 */
async function buildInto(out, product) {
  const toolchain = await withLock(cacheDir, ensureWasmToolchain);
  const bindgen = await withLock(cacheDir, () => ensureWasmBindgen(toolchain));
  const { name, cargo, env } = toolchain;
  const targetDir = fast ? join(root, 'target/wasm-fast') : join(cacheDir, `target-${name}`);
  const flags = ['--release', '--target', TARGET, '--target-dir', targetDir];
  await withLock(targetDir, async () => {
    progress(`compiling ${product.name} to WASM (a few minutes the first time)`);
    // Clones share the compiled dependencies. Cargo goes by file times, so it could take another clone's weir for ours.
    if (!fast) await run(cargo, ['clean', '--quiet', '--package', 'weir', ...flags], { env });
    const [command = '', ...last] = product.cargo;
    await run(cargo, [command, '--lib', ...flags, ...last], { env: fast ? { ...env, ...FAST_PROFILE } : env });
    await run(bindgen, [join(targetDir, TARGET, 'release/weir.wasm'), ...product.bindgen, '--out-dir', out]);
  });
}

/**
 * tsc follows the Worker's imports into the generated code, which is not ours to mend.
 * @param {string} folder
 */
function exemptFromTypeCheck(folder) {
  for (const name of readdirSync(folder, { recursive: true, encoding: 'utf8' })) {
    const file = join(folder, name);
    if (name.endsWith('.js')) writeFileSync(file, `// @ts-nocheck\n${readFileSync(file, 'utf8')}`);
  }
}

/**
 * @param {string} node
 * @param {Product} product
 */
async function compile(node, product) {
  const { folder, optimise } = product;
  const stamp = fast ? `${sourceHash(product)} fast` : sourceHash(product);
  const scratch = scratchDir(join(root, '.build-'));
  const out = join(scratch.path, 'new');
  await buildInto(out, product);
  exemptFromTypeCheck(out);
  if (optimise && !fast) {
    progress('optimising the WASM');
    const wasm = join(out, 'weir_bg.wasm');
    await run(node, [join(root, 'node_modules/binaryen/bin/wasm-opt'), wasm, ...optimise, '-o', wasm]);
  }
  writeFileSync(join(out, 'stamp'), stamp);
  // The whole folder moves, so that no reader pairs new JavaScript with old WASM.
  if (existsSync(folder)) renameSync(folder, join(scratch.path, 'old'));
  renameSync(out, folder);
  scratch.remove();
}

/** @param {string} node runs wasm-opt */
export async function ensureBuild(node, product = WORKER) {
  if (process.env.WEIR_NO_BUILD !== '1') {
    if (!isFresh(product)) await withLock(buildDir, () => (isFresh(product) ? undefined : compile(node, product)));
  } else if (!buildStamp(product)) {
    throw new UserError(`weir: there is no build in ${product.folder}. Unset WEIR_NO_BUILD.`);
  }
}
