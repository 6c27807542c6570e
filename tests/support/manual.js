// The manual's pages, and the policies in them.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { filesUnder, root } from '../../cli/system/paths.js';

export const read = (file) => readFileSync(join(root, file), 'utf8');
export const pages = [...readdirSync(root), ...filesUnder('docs')].filter((file) => file.endsWith('.md'));

const examplesOf = (page) => [...read(page).matchAll(/^```toml\n(.*?)^```/gms)].map(([, text]) => text);

/** Each example as a whole policy: alone, or added to the smallest one. */
export function policyExamples() {
  const [smallest] = examplesOf('docs/reference/policy.md');
  return pages.flatMap(examplesOf).map((example) => (example.startsWith('version') ? example : smallest + example));
}
