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
import { examplesOf, read } from '../support/manual.js';
import { checkoutEvent, signatureOf } from '../support/stripe-event.js';
import { client } from '../support/client.js';

await setUpReplay();
const PAGE = 'docs/guides/tutorial.md';
const blocks = examplesOf(PAGE, 'sh');
const prose = read(PAGE).replaceAll(/^```.*?^```/gms, '').replaceAll('\n', ' ');

/** All that the commands may print beside their results, each with the words in which the page explains it. */
const EXPLAINED = [
  [/wrote a random WEIR_ADMIN_TOKEN and WEIR_KEY_SECRET/, 'two random secrets'],
  [/wrangler needs Node 22/, 'wrangler needs Node 22'],
  [/warning: gpt-5-mini: the prices for processing = batch are left out/, '`processing = batch`'],
  [/exported 2 accounts/, '2 accounts'],
  [/left out \d+ lines answered by weir itself$/, '"answered by weir itself"'],
];

function assertExplained(stderr) {
  for (const line of stderr.split('\n').filter((own) => own && !/^npm notice|waiting for another process/.test(own))) {
    const [, words] = EXPLAINED.find(([pattern]) => pattern.test(line)) ?? [];
    assert.ok(words && prose.includes(words), `the tutorial does not explain: ${line}`);
  }
}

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
  async function run(script) {
    const { stdout, stderr } = await succeed(bash(script), { cwd, env });
    assertExplained(stderr);
    return stdout;
  }

  await run(install.slice(install.indexOf('npx')) + write);
  const weir = await serving(bash(serve), { t, cwd, env });
  assert.match(weir.output, /demo origin, since OPENAI_KEY is not set/);
  const output = await run(customer);
  assert.match(output, new RegExp(`insufficient_balance[^]*"applied":true[^]*${ANSWER}`));

  assert.match(output, /This request needs \$0\.00246,/);
  assert.ok(prose.includes('$0.00246'));

  const signIn = customer.split('\n').slice(0, 2).join('\n');
  await until(() => readFileSync(join(cwd, 'weir.log'), 'utf8').includes('"verdict":"admitted"'));
  assert.match(await run(`${signIn}\n${look}`), /^acme,Acme,gpt-5-mini,1,\d+,.*,0\.0000[1-9]\d,/m);
  assert.ok(existsSync(join(cwd, 'backup.jsonl')));
  assert.match(await run(tryOut), /^admitted +2 +1 +-1$[^]*by rpm +0 +1 +\+1/m);
  assertExplained(weir.stderr);

  const openai = await weir.demo.openai();
  assert.equal((await openai.responses.create({ model: 'gpt-5-mini', input: 'Hello' })).output_text, ANSWER);
  assert.ok((await openai.models.list()).data.length);

  await run('git init -q -b main && git add .');
  const added = (await run('git ls-files')).trim().split('\n');
  assert.deepEqual(added, ['.gitignore', 'package.json', 'policy.toml', 'strict.toml', 'worker.js', 'wrangler.toml']);

  const event = checkoutEvent(undefined, 'pi_tutorial', 2000);
  event.data.object.metadata = { weir_account: 'acme' };
  const { WEIR_ADMIN_TOKEN: token } = parseEnv(readFileSync(join(cwd, '.dev.vars'), 'utf8'));
  const admin = client(weir, token);
  assert.ok((await admin.post('/webhooks/stripe', event, { headers: signatureOf(event, env.WEIR_STRIPE_SECRET) })).ok);
  assert.equal((await admin.get('/admin/accounts/acme')).json.lifetime_purchased, 25);
});
