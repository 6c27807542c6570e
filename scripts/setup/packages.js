// Installs what weir needs from npm and from Debian.
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { withLock } from '../lock.js';
import { cacheDir, isCheckout, root } from '../paths.js';
import { outputOf, run } from '../processes.js';
import { progress, UserError } from '../report.js';

/** @param {string} folder */
function manifestIn(folder) {
  const file = join(folder, 'package.json');
  return existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : undefined;
}

const manifest = manifestIn(root);

/** @param {string} name */
export function packageDir(name) {
  return dirname(createRequire(import.meta.url).resolve(`${name}/package.json`));
}

/**
 * @param {string} folder
 * @param {string[]} args
 */
function npm(folder, args) {
  // None of our packages needs its install script, and the project's own would start the build a second time.
  return run('npm', [...args, '--prefix', folder, '--ignore-scripts', '--dry-run=false', '--no-audit', '--no-fund']);
}

/** Runs `npm ci` unless every dependency is there in its pinned version. */
export async function ensureNodeModules() {
  if (!isCheckout) return;
  const modules = join(root, 'node_modules');
  const pins = Object.entries({ ...manifest.dependencies, ...manifest.devDependencies });
  await withLock(modules, async () => {
    // npm writes its own record last, so an install that was cut short has none.
    const finished = existsSync(join(modules, '.package-lock.json'));
    if (finished && pins.every(([name, version]) => manifestIn(join(modules, name))?.version === version)) return;
    progress('installing npm packages');
    await npm(root, ['ci', '--include=dev', '--include=optional']);
  });
}

/** The path of a Node that is new enough for wrangler and the SDKs. */
export async function ensureNode() {
  const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
  if (major > 22 || (major === 22 && minor >= 19)) return process.execPath;

  const link = join(packageDir('wrangler'), '../.bin/node');
  await withLock(join(cacheDir, 'node'), async () => {
    if (existsSync(link)) return;
    // npm skipped the `node` package's install script, so fetch the binary that it would have fetched.
    const platform = `${process.platform}-${process.arch}`;
    const name = platform === 'darwin-arm64' ? `node-bin-${platform}` : `node-${platform}`;
    const version = manifest.dependencies.node;
    const folder = join(cacheDir, `node-${version}`);
    const binary = join(folder, 'node_modules', name, 'bin/node');
    if (!outputOf(binary, ['--version'])) {
      progress(`wrangler needs Node 22: installing ${name} ${version} from npm into ${folder}`);
      mkdirSync(folder, { recursive: true });
      await npm(folder, ['install', `${name}@${version}`]);
    }
    mkdirSync(dirname(link), { recursive: true });
    rmSync(link, { force: true });
    symlinkSync(binary, link);
  });
  return link;
}

export function canUseApt() {
  return process.getuid?.() === 0 && outputOf('apt-get', ['--version']) !== undefined;
}

/** @param {string[]} packages */
export async function aptInstall(packages) {
  progress(`installing Debian's ${packages.join(', ')}`);
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  await withLock('apt', async () => {
    await run('apt-get', ['update']);
    await run('apt-get', ['install', '-y', '--no-install-recommends', ...packages], { env });
  });
}

/**
 * Installs a program from the Debian package of the same name, or asks the user to.
 * @param {string} name
 * @param {string} purpose
 */
export async function ensureProgram(name, purpose) {
  if (outputOf('/bin/sh', ['-c', 'command -v "$1"', 'sh', name])) return;
  if (!canUseApt()) {
    throw new UserError(`weir: ${purpose} needs \`${name}\` on the PATH. On Debian: sudo apt-get install ${name}`);
  }
  await aptInstall([name]);
}
