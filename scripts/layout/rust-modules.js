// Reads a crate's tree of modules: what each defines, and every path that it names.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { rustTokens } from './rust-tokens.js';

/** @typedef {import('./rust-tokens.js').Token} Token */

/** @typedef {{ path: string[], line: number, binds?: string }} Mention a `use` binds a name, or `*` for all */

/**
 * @typedef {object} Module
 * @property {string} file
 * @property {string} folder where its children's files are
 * @property {Module | undefined} parent
 * @property {Map<string, Module>} children
 * @property {Set<string>} items
 * @property {string[]} types those of its items that are types or traits
 * @property {Mention[]} mentions
 */

const TYPE_DEFINERS = ['struct', 'enum', 'union', 'trait', 'type'];
const DEFINERS = [...TYPE_DEFINERS, 'fn', 'const', 'static'];

/** @param {Token | undefined} token */
const isWord = (token) => /^\w/.test(token?.text ?? '');

/**
 * Flattens `a::{b, c::d as e}`.
 * @param {Token[]} tokens
 * @param {string[]} prefix
 * @returns {Mention[]}
 */
function useTrees(tokens, prefix) {
  const comma = tokens.findIndex(({ text }) => text === ',');
  if (comma >= 0) return [tokens.slice(0, comma), tokens.slice(comma + 1)].flatMap((tree) => useTrees(tree, prefix));
  const last = tokens.at(-1);
  if (!last) return [];
  const isRenamed = tokens.at(-2)?.text === 'as';
  const words = (isRenamed ? tokens.slice(0, -2) : tokens).filter(isWord).map(({ text }) => text);
  const path = [...prefix, ...words].filter((word, at) => word !== 'self' || at === 0);
  if (last.inner) return useTrees(last.inner, path);
  return [{ path, line: last.line, binds: isRenamed || last.text === '*' ? last.text : path.at(-1) }];
}

/**
 * The words of the path `a::b::c` that starts at `at`.
 * @param {Token[]} tokens
 * @param {number} at
 * @returns {string[]}
 */
function pathAt(tokens, at) {
  const goesOn = tokens[at + 1]?.text === '::' && isWord(tokens[at + 2]);
  return [tokens[at]?.text ?? '', ...(goesOn ? pathAt(tokens, at + 2) : [])];
}

/**
 * @param {Token[]} tokens
 * @param {(name: string, body: Token[] | undefined) => void} onChild
 * @returns {Mention[]}
 */
function mentionsIn(tokens, onChild) {
  const mentions = [];
  let resume = 0;
  for (const [at, { text, line, inner }] of tokens.entries()) {
    if (at < resume) continue;
    const next = tokens[at + 1]?.text ?? '';
    if (inner) {
      mentions.push(...mentionsIn(inner, onChild));
    } else if (text === 'mod') {
      onChild(next, tokens[at + 2]?.inner);
      resume = at + 3;
    } else if ((text === 'use' && next !== '<') || (text === 'crate' && tokens[at - 1]?.text === 'extern')) {
      resume = tokens.findIndex((token, index) => index > at && token.text === ';');
      mentions.push(...useTrees(tokens.slice(at + 1, resume), []));
    } else if (next === '::' && isWord(tokens[at])) {
      const path = pathAt(tokens, at);
      mentions.push({ path, line });
      resume = at + 2 * path.length - 1;
    }
  }
  return mentions;
}

/**
 * Every module outside tests, found as rustc finds them: from src/lib.rs, through `mod` lines.
 * @param {string} root
 */
export function readModules(root) {
  /** @type {Module[]} */
  const modules = [];

  /**
   * @param {Pick<Module, 'file' | 'folder' | 'parent'>} place
   * @param {Token[]} [tokens] the body of a module that has no file of its own
   */
  function read(place, tokens = rustTokens(readFileSync(join(root, place.file), 'utf8'))) {
    const namedAfter = (/** @type {string[]} */ keywords) =>
      tokens.filter((_, at) => keywords.includes(tokens[at - 1]?.text ?? '')).map(({ text }) => text);
    const items = new Set(namedAfter(DEFINERS));
    /** @type {Module} */
    const module = { ...place, children: new Map(), items, types: namedAfter(TYPE_DEFINERS), mentions: [] };
    modules.push(module);
    module.mentions = mentionsIn(tokens, (name, body) => {
      const folder = `${module.folder}/${name}`;
      const file = body ? module.file : [`${folder}.rs`, `${folder}/mod.rs`].find((own) => existsSync(join(root, own)));
      // rustc reports a module whose file is missing.
      if (file) module.children.set(name, read({ file, folder, parent: module }, body));
    });
    return module;
  }

  if (existsSync(join(root, 'src/lib.rs'))) read({ file: 'src/lib.rs', folder: 'src', parent: undefined });
  return modules;
}
