// `weir init`: writes a small Worker project around the package.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { presetNames, readCommandLine } from '../command-line.js';
import { appendLines, loadSecrets } from '../secrets.js';
import { setUp } from '../set-up.js';
import { root } from '../system/paths.js';
import { UserError } from '../system/report.js';

const ENTRY = 'worker.js';
/** After the secrets come the state of `weir dev`, logs and exports, which hold keys or customers' data. */
const IGNORED = ['node_modules', '.wrangler', '.dev.vars*', '.weir', 'demo-key.json', '*.log', '*.jsonl*'];
// wrangler would read either of these in place of wrangler.toml.
const RIVAL_CONFIGS = ['wrangler.json', 'wrangler.jsonc'];

/** @param {string} path */
const ours = (path) => readFileSync(join(root, path), 'utf8');

const PACKAGE = 'node_modules/weir-edge/';

const STRIPE = `
# For Stripe's webhook: only a payment with metadata.weir_account is weir's, since other shops on the same Stripe
# account may use client_reference_id too.
[stripe]
require_metadata = true
`;

/** The path from this folder to the package. A workspace may keep its packages further up. */
function packagePath() {
  for (let up = './'; ; up = join(up, '../')) {
    if (existsSync(up + PACKAGE)) return up + PACKAGE;
    if (resolve(up) === dirname(resolve(up))) return `./${PACKAGE}`;
  }
}

/**
 * The project is weir's own, with its paths changed.
 * @param {string | undefined} preset
 */
function projectFiles(preset) {
  const policy = ours(preset === undefined ? 'policy.toml' : `presets/${preset}.toml`);
  const home = packagePath();
  const moved = policy
    .replace(/^#:schema .*/, `#:schema ${home}policy.schema.json`)
    .replaceAll(' docs/', ` ${home}docs/`);
  return {
    'policy.toml': moved + STRIPE,
    'wrangler.toml': ours('wrangler.toml')
      .replace(/^main = .*/m, `main = "${ENTRY}"`)
      .replace(/^command = .*/m, 'command = "npx --no weir check --build"')
      .replace(/^watch_dir = .*/m, 'watch_dir = "policy.toml"'),
    [ENTRY]: ours('worker/main.js').replace('../policy.toml', './policy.toml').replaceAll('./index.js', 'weir-edge'),
  };
}

/** @param {string[]} args */
export async function init(args) {
  const { preset } = readCommandLine('init', args).values;
  if (preset !== undefined && !presetNames().includes(preset)) {
    throw new UserError(`weir: there is no preset "${preset}". Choose from ${presetNames().join(', ')}.`);
  }
  const files = projectFiles(preset);
  const taken = [...Object.keys(files), ...RIVAL_CONFIGS].filter((name) => existsSync(name));
  if (taken.length) throw new UserError(`weir: this folder already has ${taken.join(', ')}. Nothing was written.`);

  await setUp();
  for (const [name, text] of Object.entries(files)) writeFileSync(name, text, { flag: 'wx' });
  const ignored = existsSync('.gitignore') ? readFileSync('.gitignore', 'utf8').split(/\r?\n/) : [];
  const notIgnored = IGNORED.filter((name) => !ignored.includes(name));
  appendLines('.gitignore', notIgnored);
  await loadSecrets();
  console.log(`Wrote ${Object.keys(files).join(', ')}.

Try it:      npx weir dev
Deploy it:   on the Workers Paid plan, set [origin] in policy.toml, then
             npx wrangler deploy
             npx wrangler secret put WEIR_ADMIN_TOKEN
             npx wrangler secret put WEIR_KEY_SECRET`);
}
