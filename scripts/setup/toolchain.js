// Finds or makes a Rust toolchain that targets WASM, and the wasm-bindgen that matches the crate.
import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { cacheDir, root } from '../paths.js';
import { outputOf, run, scratchDir } from '../processes.js';
import { progress, UserError } from '../report.js';
import { aptInstall, canUseApt } from './packages.js';

export const TARGET = 'wasm32-unknown-unknown';
const DEBIAN_PACKAGES = ['rustc-web', 'cargo-web', 'rust-web-src', 'rust-web-llvm'];

/** @typedef {{ name: string, cargo: string, env: NodeJS.ProcessEnv }} Toolchain */

export function requireRust() {
  if (outputOf('cargo', ['--version'])) return;
  throw new UserError(
    'weir: building from source needs Rust, and there is no working `cargo` on the PATH.\n' +
      'Install it from https://rustup.rs and try again, or use a tarball made by `npm pack`, which needs no Rust.',
  );
}

/** @param {string} rustc */
function targetLibDir(rustc) {
  return outputOf(rustc, ['--print', 'target-libdir', '--target', TARGET]) ?? '';
}

/** @param {string} rustc */
function hasTarget(rustc) {
  const folder = targetLibDir(rustc);
  return existsSync(folder) && readdirSync(folder).some((file) => /^libstd-.*\.rlib$/.test(file));
}

async function addTargetWithRustup() {
  if (!outputOf('rustup', ['--version'])) return false;
  progress(`adding Rust's WASM target: rustup target add ${TARGET}`);
  await run('rustup', ['target', 'add', TARGET]).catch((error) => console.error(error.message));
  return hasTarget('rustc');
}

/** Debian's Rust has no linker for WASM; a toolchain from rustup has one. */
function findLinker() {
  const linker = join(outputOf('rustc', ['--print', 'target-libdir']) ?? '', '../bin/rust-lld');
  if (existsSync(linker)) return linker;
  if (outputOf('wasm-ld', ['--version'])) return 'wasm-ld';
  throw new UserError('weir: found no linker for WASM. Install Rust with rustup, or install lld.');
}

/**
 * Debian ships the standard library's source, but no build of it for WASM.
 * @param {Toolchain} toolchain
 * @param {string} libDir
 */
async function buildStandardLibrary({ cargo, env }, libDir) {
  progress(`building Rust's standard library for WASM into ${libDir} (once, about a minute)`);
  const probe = scratchDir();
  const flags = { RUSTC_BOOTSTRAP: '1', RUSTFLAGS: '-Zforce-unstable-if-unmarked -Cembed-bitcode=yes' };
  const options = { cwd: probe.path, env: { ...env, ...flags, CARGO_TARGET_DIR: join(probe.path, 'target') } };
  await run(cargo, ['init', '--quiet', '--lib', '--vcs', 'none', '--name', 'probe'], options);
  await run(cargo, ['build', '--release', '--target', TARGET, '-Zbuild-std=std,panic_abort'], options);

  const staging = `${libDir}.partial`;
  mkdirSync(staging, { recursive: true });
  for (const file of readdirSync(join(probe.path, 'target', TARGET), { recursive: true, withFileTypes: true })) {
    if (/^lib(?!probe).*\.(rlib|rmeta)$/.test(file.name)) {
      copyFileSync(join(file.parentPath, file.name), join(staging, file.name));
    }
  }
  rmSync(libDir, { recursive: true, force: true });
  renameSync(staging, libDir);
  probe.remove();
}

/** For machines that reach package registries but not rustup's downloads. */
async function debianToolchain() {
  const rustc = '/usr/bin/rustc';
  const installed = outputOf('dpkg', ['-s', ...DEBIAN_PACKAGES]) !== undefined;
  if (!(installed && hasTarget(rustc)) && !canUseApt()) {
    throw new UserError(
      `weir: Rust's WASM target is missing. Add it with \`rustup target add ${TARGET}\`,\n` +
        "or, on Debian, run this once as root to have it made from Debian's packages.",
    );
  }
  if (!installed) await aptInstall(DEBIAN_PACKAGES);
  const env = { ...process.env, RUSTC: rustc, CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER: findLinker() };
  const toolchain = { name: 'debian', cargo: '/usr/bin/cargo', env };
  if (!hasTarget(rustc)) await buildStandardLibrary(toolchain, targetLibDir(rustc));
  return toolchain;
}

/** @returns {Promise<Toolchain>} */
export async function ensureWasmToolchain() {
  requireRust();
  if (process.env.WEIR_TOOLCHAIN !== 'debian' && (hasTarget('rustc') || (await addTargetWithRustup()))) {
    return { name: 'host', cargo: 'cargo', env: process.env };
  }
  return debianToolchain();
}

/** The path of a wasm-bindgen of the crate's own version; any other fails the build. */
export async function ensureWasmBindgen() {
  const version = /^wasm-bindgen = .*?"=([\d.]+)"/m.exec(readFileSync(join(root, 'Cargo.toml'), 'utf8'))?.[1];
  if (!version) throw new UserError('weir: Cargo.toml must pin wasm-bindgen, as in wasm-bindgen = "=0.2.129".');
  const tools = join(cacheDir, 'tools');
  const cached = join(tools, 'bin/wasm-bindgen');
  const found = [cached, 'wasm-bindgen'].find((path) => outputOf(path, ['--version'])?.split(' ')[1] === version);
  if (found) return found;

  progress(`installing wasm-bindgen-cli ${version} into ${tools} (once, about two minutes)`);
  // An unoptimised build takes a third of the time, and is quick enough for one module.
  const flags = ['--debug', '--locked', '--force', '--bin', 'wasm-bindgen', '--root', tools];
  const env = { ...process.env, CARGO_PROFILE_DEV_DEBUG: 'false' };
  await run('cargo', ['install', `wasm-bindgen-cli@${version}`, ...flags], { env });
  return cached;
}
