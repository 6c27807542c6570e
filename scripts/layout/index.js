// Checks the layout: the order of the folders in src/, names of types, cycles of imports, and the size of folders.
// `node scripts/layout/index.js [FOLDER]` checks this checkout, or another tree. It needs no build.
import { readdirSync } from 'node:fs';
import { join, posix } from 'node:path';
import { root as checkout } from '../../cli/system/paths.js';
import { main, UserError } from '../../cli/system/report.js';
import { describeCycles } from './cycles.js';
import { jsImports } from './js-imports.js';
import { describeLayerFaults, describeNamesakes } from './layers.js';
import { rustReferences } from './rust-imports.js';
import { readModules } from './rust-modules.js';

const MAX_FILES = 18;
const SOURCE = /\.(rs|[cm]?[jt]s|css|html|lua|sh)$/;
const GENERATED = /^(\.|(node_modules|target|build|mutants\.out.*)$)/;

/**
 * @param {string} root
 * @param {string} folder
 * @returns {string[]}
 */
function sourcesIn(root, folder) {
  return readdirSync(join(root, folder), { withFileTypes: true }).flatMap((entry) => {
    const path = posix.join(folder, entry.name);
    if (GENERATED.test(path)) return [];
    if (entry.isDirectory()) return sourcesIn(root, path);
    return SOURCE.test(path) ? [path] : [];
  });
}

/** @param {string[]} files */
function describeFullFolders(files) {
  const folders = files.map((file) => posix.dirname(file));
  return [...new Set(folders)].flatMap((folder) => {
    const count = folders.filter((other) => other === folder).length;
    return count > MAX_FILES ? [`${folder}/ has ${count} source files, and may have ${MAX_FILES}: split it`] : [];
  });
}

await main(async () => {
  const root = process.argv[2] ?? checkout;
  const files = sourcesIn(root, '');
  const modules = readModules(root);
  const rust = rustReferences(modules);
  const js = files.filter((file) => /\.m?js$/.test(file)).flatMap((file) => jsImports(root, file));
  const crateFiles = modules.map(({ file }) => file);
  const faults = [
    ...describeLayerFaults(crateFiles, rust),
    ...describeNamesakes(modules),
    ...describeCycles(rust),
    ...describeCycles(js),
    ...describeFullFolders(files),
  ];
  if (faults.length) throw new UserError(faults.join('\n'));
});
