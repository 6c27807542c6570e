// Runs the commands of docs/guides/tutorial.md as they are written, against the demo origin.
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { parseEnv } from 'node:util';
import { setUpReplay } from '../../cli/set-up.js';
import { root } from '../../cli/system/paths.js';
import { claimAnyPort } from '../../cli/system/ports.js';
import { folderWith, serving, succeed } from '../support/commands.js';
import { ANSWER, until } from '../support/index.js';
import { read } from '../support/manual.js';
import { checkoutEvent, signatureOf } from '../support/stripe-event.js';
import { client } from '../support/client.js';

await setUpReplay();
const blocks = [...read('docs/guides/tutorial.md').matchAll(/^```sh\n(.*?)^```/gms)].map(([, text]) => text);

test('the tutorial leads from an empty folder to a paying customer', async (t) => {
  const [install, write, serve, customer, look, tryOut, deploy, ...more] = blocks;
  assert.deepEqual([/^npm install /m.test(install), /wrangler deploy/.test(deploy), more], [true, true, []]);
  // In place of `npm install`, which tests/cli/package.test.js runs.
  const cwd = folderWith({ 'package.json': '{}' });
  mkdirSync(join(cwd, 'node_modules/.bin'), { recursive: true });
  symlinkSync(root, join(cwd, 'node_modules/weir-edge'));
  symlinkSync(join(root, 'cli/weir.js'), join(cwd, 'node_modules/.bin/weir'));
  const { port, release } = await claimAnyPort();
  await release();
  const env = { OPENAI_KEY: '', WEIR_STRIPE_SECRET: 'whsec_tutorial' };
  const bash = (script) => ['bash', '-eo', 'pipefail', '-c', script.replaceAll('8787', port)];
  const run = async (script) => (await succeed(bash(script), { cwd, env })).stdout;

  await run(install.slice(install.indexOf('npx')) + write);
  const weir = await serving(bash(serve), { t, cwd, env });
  assert.match(weir.output, /demo origin, since OPENAI_KEY is not set/);
  const output = await run(customer);
  assert.match(output, new RegExp(`insufficient_balance[^]*"applied":true[^]*${ANSWER}`));

  const signIn = customer.split('\n').slice(0, 2).join('\n');
  await until(() => readFileSync(join(cwd, 'weir.log'), 'utf8').includes('"verdict":"admitted"'));
  assert.match(await run(`${signIn}\n${look}`), /^acme,Acme,gpt-5-mini,1,\d+,.*,0\.0000[1-9]\d,/m);
  assert.ok(existsSync(join(cwd, 'backup.jsonl')));
  assert.match(await run(tryOut), /by rpm +0 +1 +\+1/);

  const event = checkoutEvent(undefined, 'pi_tutorial', 2000);
  event.data.object.metadata = { weir_account: 'acme' };
  const { WEIR_ADMIN_TOKEN: token } = parseEnv(readFileSync(join(cwd, '.dev.vars'), 'utf8'));
  const admin = client(weir, token);
  assert.ok((await admin.post('/webhooks/stripe', event, { headers: signatureOf(event, env.WEIR_STRIPE_SECRET) })).ok);
  assert.equal((await admin.get('/admin/accounts/acme')).json.lifetime_purchased, 25);
});
