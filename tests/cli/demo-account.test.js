// The demo account of `weir dev`, when its state is kept and credentials are real.
import assert from 'node:assert/strict';
import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { adminClient } from '../../cli/runtime/admin.js';
import { root } from '../../cli/system/paths.js';
import { folderWith, policyWith, serving, succeed } from '../support/commands.js';
import { SECRETS, startOrigin, until } from '../support/index.js';

const DEV = ['node', join(root, 'cli/weir.js'), 'dev', '--bare', '--port=0'];
const REAL = { PROVIDER_KEY: 'real-secret' };
const PRICED = policyWith(50).replace('limits = ["rpm"]', 'price = { request = 0.5 }');
const table = (name, { url }) => `\n[${name}]\nurl = "${url}"\nsecrets = ["PROVIDER_KEY"]\n`;
const upstream = (provider) => `${table('upstreams.main', provider)}[models.demo]\nupstream = "main"\n`;

/** A project, and `dev`, which stops the last run and starts another on the same state. */
async function project(t, more = (provider) => table('origin', provider)) {
  const provider = await startOrigin(undefined, { t });
  const cwd = folderWith({ 'policy.toml': PRICED + more(provider) });
  let last;
  async function dev(env, ...flags) {
    await last?.kill();
    last = await serving([...DEV, '--state=kept', ...flags], { t, cwd, env: { ...SECRETS, ...env } });
    return Object.assign(last, { admin: adminClient(`${last.url}/admin`, SECRETS.WEIR_ADMIN_TOKEN) });
  }
  return { provider, cwd, dev, policyFile: join(cwd, 'policy.toml') };
}

const statusAt = async (weir, caller) => (await caller.via(weir).chat()).status;

for (const [place, more] of Object.entries({ origin: undefined, upstream })) {
  test(`a kept demo key is revoked once the ${place} has its secret, and other keys work`, async (t) => {
    const { provider, dev } = await project(t, more);
    const first = await dev();
    assert.equal(await statusAt(first, first.demo), 200);
    const acme = await first.account(SECRETS.WEIR_ADMIN_TOKEN);
    await first.admin.post('/accounts/acme/credits', { id: 'gift', kind: 'grant', amount_usd: 1 });

    const real = await dev(REAL);
    assert.match(real.stdout, /no demo key: it could spend PROVIDER_KEY\. --demo/);
    assert.doesNotMatch(real.stdout, /Bearer/);
    assert.deepEqual([await statusAt(real, first.demo), provider.requests.length], [401, 0]);
    assert.deepEqual([await statusAt(real, acme), provider.requests.length], [200, 1]);

    const again = await dev();
    assert.deepEqual([await statusAt(again, first.demo), await statusAt(again, again.demo)], [401, 200]);
  });
}

test('--demo gives a key that spends the credential and says so, until a run without it', async (t) => {
  const { provider, dev } = await project(t);
  const asked = await dev(REAL, '--demo');
  assert.match(asked.stdout, /demo account's requests spend PROVIDER_KEY for real/);
  assert.equal(await statusAt(asked, asked.demo), 200);
  assert.equal(provider.requests[0].headers.authorization, 'Bearer real-secret');
  assert.equal(await statusAt(await dev(REAL), asked.demo), 401);
});

test('--origin revokes every earlier demo key, also with the admin API off', async (t) => {
  const { provider, dev, policyFile } = await project(t);
  const rotated = { WEIR_KEY_SECRET: `${'n'.repeat(40)},${SECRETS.WEIR_KEY_SECRET}` };
  const keys = [(await dev()).demo, (await dev(rotated)).demo];
  assert.notEqual(keys[0].key, keys[1].key);
  writeFileSync(policyFile, `${PRICED}\n[endpoints]\nadmin = false\n`);
  const real = await dev(rotated, '--origin', provider.url);
  for (const key of keys) assert.equal(await statusAt(real, key), 401);
});

test('an edit that adds a real upstream revokes the demo key', async (t) => {
  const { provider, dev, policyFile } = await project(t, () => '');
  const weir = await dev(REAL);
  assert.equal(await statusAt(weir, weir.demo), 200);
  appendFileSync(policyFile, upstream(provider));
  await until(() => weir.stderr.includes('reloaded the policy'), 60_000);
  assert.deepEqual([await statusAt(weir, weir.demo), provider.requests.length], [401, 0]);
});

test('a deleted demo account stays deleted, and a revoked key revoked, until --demo', async (t) => {
  const { dev } = await project(t);
  await (await dev()).admin.delete('/accounts/demo');
  for (const env of [{}, REAL, {}]) assert.equal((await (await dev(env)).admin.send('GET', '/accounts/demo')).status, 404);

  const asked = await dev({}, '--demo');
  assert.equal(await statusAt(asked, asked.demo), 200);
  const [{ id }] = (await asked.admin.get('/accounts/demo')).keys;
  await asked.admin.delete(`/accounts/demo/keys/${id}`);
  const later = await dev();
  assert.match(later.stdout, /no demo key: it was revoked/);
  assert.equal((await later.admin.get('/accounts/demo')).keys.length, 1);
});

test('an account of the user\'s own that is called "demo" gets no key and no money', async (t) => {
  const { dev } = await project(t);
  await (await dev(REAL)).admin.put('/accounts/demo', {});
  const { balance, keys } = await (await dev()).admin.get('/accounts/demo');
  assert.deepEqual([balance, keys], [0, []]);
});

test('git ignores the state, whatever its folder is called', async (t) => {
  const { cwd, dev } = await project(t);
  await dev();
  await succeed(['git', 'init'], { cwd });
  assert.equal((await succeed(['git', 'ls-files', '-o', '--exclude-standard'], { cwd })).stdout, 'policy.toml\n');
});
