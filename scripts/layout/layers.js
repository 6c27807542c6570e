// The order of the folders in src/. docs/internals/how-it-works.md says what each is for.

/** @typedef {import('./rust-imports.js').Reference} Reference */

const MACHINES = ['account', 'upstream', 'directory'];

/** A folder imports only from earlier rows. */
const LAYERS = [
  ['base'],
  ['policy'],
  ['storage'],
  ['window'],
  ['lease'],
  ['protocol'],
  ['health', 'admin', 'stripe'],
  MACHINES,
  ['shell'],
  ['meter'],
  ['request'],
  ['sim'],
  ['host'],
  ['overview', 'webhook'],
  ['actors'],
  ['edge'],
];
const HIDDEN_FROM_EDGE = [...MACHINES, 'shell', 'actors'];
/** The crate's root and its exports for Node may import anything. */
const OUTERMOST = ['lib', 'replay', 'tools'];
const RUNTIME_CRATES = ['js_sys', 'web_sys', 'wasm_bindgen', 'wasm_bindgen_futures', 'worker', 'getrandom'];

/** @param {string} file */
const folderOf = (file) => file.split(/[/.]/)[1] ?? '';

/**
 * -1 for a folder that has no place.
 * @param {string} folder
 */
const rankOf = (folder) => [...LAYERS, OUTERMOST].findIndex((row) => row.includes(folder));

/**
 * Why one folder may not import another, if it may not.
 * @param {string} own
 * @param {string} other
 */
function objection(own, other) {
  if (own === other || rankOf(other) < 0) return undefined;
  if (own === 'edge' && HIDDEN_FROM_EDGE.includes(other)) return `edge may not import ${other}: it knows only protocol`;
  if (rankOf(other) === rankOf(own)) return `${own} may not import ${other}, which is in the same layer`;
  if (rankOf(other) > rankOf(own)) return `${own} may not import ${other}, which comes after it`;
  return undefined;
}

/** @param {Reference} reference */
function objectionsTo({ from, reaches, crate = '' }) {
  const own = folderOf(from);
  if (OUTERMOST.includes(own) || rankOf(own) < 0) return [];
  const isPure = rankOf(own) < rankOf('host');
  if (isPure && RUNTIME_CRATES.includes(crate)) return [`${own} is pure, and may not use ${crate}`];
  return reaches.flatMap((file) => objection(own, folderOf(file)) ?? []);
}

/**
 * @param {string[]} files the crate's, without its tests
 * @param {Reference[]} references
 */
export function describeLayerFaults(files, references) {
  const strays = [...new Set(files.map(folderOf))].filter((folder) => rankOf(folder) < 0);
  const faults = references.flatMap((reference) =>
    objectionsTo(reference).map((cause) => ({ cause: `${reference.from}:${reference.line}: ${cause}`, ...reference })),
  );
  const firsts = faults.filter(({ cause }, at) => faults.findIndex((other) => other.cause === cause) === at);
  return [
    ...strays.map((folder) => `src/${folder} has no place in the order of folders in scripts/layout/layers.js`),
    ...firsts.map(({ cause, name }) => `${cause} (${name})`),
  ];
}

/** @param {import('./rust-modules.js').Module[]} modules */
export function describeNamesakes(modules) {
  const types = modules.flatMap(({ file, types }) => types.map((name) => ({ file, name, folder: folderOf(file) })));
  return types.flatMap(({ file, name, folder }, at) => {
    const first = types.slice(0, at).find((other) => other.name === name && other.folder === folder);
    return first ? [`${file}: src/${folder} has another type called ${name}, in ${first.file}`] : [];
  });
}
