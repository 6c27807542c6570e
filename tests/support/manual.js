// The manual's pages, and the policies in them.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { filesUnder, root } from '../../cli/system/paths.js';

export const read = (file) => readFileSync(join(root, file), 'utf8');
export const pages = [...readdirSync(root), ...filesUnder('docs')].filter((file) => file.endsWith('.md'));

export const examplesOf = (page, language = 'toml') =>
  [...read(page).matchAll(RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'))].map(([, text]) => text);

const anchorOf = (heading) =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-');

/** A page's links within the project: each one's `text`, its `file` as a path from the root, and its `anchor`. */
export const linksOf = (page) =>
  [...read(page).matchAll(/\]\((?!http)([^#)]*)(?:#([^)]+))?\)/g)].map(([text, path, anchor]) => ({
    text,
    file: path ? join(dirname(page), path) : page,
    anchor,
  }));

export const anchorsOf = (page) => [...read(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) => anchorOf(heading));

/** Each example as a whole policy: alone, or added to the smallest one. */
export function policyExamples() {
  const [smallest] = examplesOf('docs/reference/policy.md');
  return pages
    .flatMap((page) => examplesOf(page))
    .map((example) => (example.startsWith('version') ? example : smallest + example));
}
