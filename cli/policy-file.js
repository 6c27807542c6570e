// Finds, reads and checks the policy that a command was given.
import { readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { DEFAULT_POLICY } from './command-line.js';
import { checkPolicy } from './runtime/wasm.js';
import { UserError } from './system/report.js';

/** @type {Record<string, string>} */
const READ_FAULTS = { ENOENT: 'there is no such file', EISDIR: 'this is a folder, not a file' };

/** @param {unknown} error from reading a file */
export function readFault(error) {
  const { code = '', message } = /** @type {NodeJS.ErrnoException} */ (error);
  return READ_FAULTS[code] ?? message;
}

/**
 * Resolves a path from where it was typed: `npm run` moves to the package's root first.
 * @param {string} path
 */
export function typedPath(path) {
  const { INIT_CWD: typedIn, npm_package_json: manifest = '', npm_lifecycle_script: script = '' } = process.env;
  const movedByNpm = typedIn && dirname(manifest) === process.cwd() && /\bweir\b/.test(script);
  return movedByNpm && join(typedIn, '/').startsWith(join(process.cwd(), '/')) ? resolve(typedIn, path) : resolve(path);
}

/** @param {string | undefined} name as typed */
export const policyPath = (name) => (name === undefined ? resolve(DEFAULT_POLICY) : typedPath(name));

/**
 * Throws `file:line: cause` if the policy is bad.
 * @param {string | undefined} name as typed
 */
export async function loadPolicy(name) {
  const shown = name ?? DEFAULT_POLICY;
  let bytes;
  try {
    bytes = readFileSync(policyPath(name));
  } catch (error) {
    const { code } = /** @type {NodeJS.ErrnoException} */ (error);
    const advice = name === undefined && code === 'ENOENT' ? '; `weir init` writes one' : '';
    throw new UserError(`${shown}: ${readFault(error)}${advice}`);
  }
  const result = await checkPolicy(bytes);
  if (!result.ok) throw new UserError(`${shown}${result.line ? `:${result.line}` : ''}: ${result.message}`);
  return { bytes, ...result };
}
