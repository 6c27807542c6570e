// `weir export`, `weir import` and `weir usage`, between real deployments.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { parse } from 'csv-parse/sync';
import { Deployment } from '../../cli/backup/deployment.js';
import { readAccount } from '../../cli/backup/records.js';
import { folderWith } from '../support/commands.js';
import { SECRETS, startWeir, times } from '../support/index.js';
import { checkoutEvent, refundEvent, signatureOf } from '../support/stripe-event.js';
import { all, command, micros, POLICY, sum } from '../support/view.js';

const env = { WEIR_STRIPE_SECRET: 'whsec_backup' };
const start = (t, more) => startWeir({ t, policy: POLICY, env: { ...env, ...more } });
const cwd = folderWith();
const run = (weir, ...words) =>
  command([...words, '--url', weir.url], { cwd, env: { WEIR_ADMIN_TOKEN: weir.adminToken } });
const stripe = (weir, event) =>
  weir.post('/webhooks/stripe', event, { headers: signatureOf(event, env.WEIR_STRIPE_SECRET) });

async function succeed(...call) {
  const result = await run(...call);
  assert.equal(result.code, 0, result.output);
  return result;
}

async function stateOf(weir, id) {
  const path = `/accounts/${encodeURIComponent(id)}`;
  const { settings, balance, lifetime_purchased: purchased, plan, created_at: created } = await weir.admin.get(path);
  const [keys, ledger, usage] = await Promise.all(
    ['keys', 'ledger', 'usage'].map((part) => all(weir, `${path}/${part}`)),
  );
  return { settings, balance, purchased, plan, created, keys, ledger, usage };
}

const source = await start();
const callers = [];
for (let batch = 0; batch < 12; batch++) {
  const made = times(10, async (index) => {
    const caller = await source.account({
      id: `a+${batch}|${index}`,
      name: `Näme "${index}"`,
      purchase: index * 2,
      limits: { rpm: 50 },
    });
    await times(index % 3, () => caller.chat({ model: `model-${index}` }));
    return caller;
  });
  callers.push(...(await made));
}
const [first] = callers;
const imported = await source.key(first.id, { secret: 'an-imported-key-0123456789' });
const revoked = await source.key(first.id);
await source.admin.delete(`/accounts/${encodeURIComponent(first.id)}/keys/${revoked.keyId}`);
assert.ok((await stripe(source, checkoutEvent(first.id, 'pi_1', 2000))).ok);
await succeed(source, 'export', '--out', 'all.jsonl');
const exported = readFileSync(join(cwd, 'all.jsonl'), 'utf8');

test('120 accounts, imported twice, have the same keys, balances, ledgers and usage', async (t) => {
  const target = await start(t);
  assert.match((await succeed(target, 'import', 'all.jsonl')).stderr, /restored 120 accounts; 0 already there/);
  assert.match((await succeed(target, 'import', 'all.jsonl')).stderr, /restored 0 accounts; 120 already there/);
  await target.restart();
  assert.deepEqual(await all(target, '/accounts'), await all(source, '/accounts'));
  for (const { id } of callers) assert.deepEqual(await stateOf(target, id), await stateOf(source, id));
  for (const { key } of [first, imported]) assert.ok(!exported.includes(key));

  assert.ok((await stripe(target, checkoutEvent(first.id, 'pi_1', 2000))).ok);
  assert.ok((await stripe(target, refundEvent('pi_1', 2000, 500))).ok);
  assert.equal((await stateOf(target, first.id)).balance, 20);
  const statuses = [first, imported, revoked].map(async ({ key }) => (await target.client(key).chat()).status);
  assert.deepEqual(await Promise.all(statuses), [200, 200, 401]);

  const changed = await stateOf(target, first.id);
  const again = await run(target, 'import', 'all.jsonl');
  assert.equal(again.code, 1);
  assert.match(again.stderr, /account a\+0\|0 exists and differs[^]*119 already there/);
  assert.deepEqual(await stateOf(target, first.id), changed);
});

test('a damaged file, another key secret or a wrong token changes nothing, and is named', async (t) => {
  const target = await start(t, { WEIR_KEY_SECRET: 'another-secret-0123456789abcdef0123456789' });
  assert.match((await run(target, 'import', 'all.jsonl')).stderr, /another WEIR_KEY_SECRET/);
  await target.restart({
    env: { WEIR_KEY_SECRET: `another-secret-0123456789abcdef0123456789,${SECRETS.WEIR_KEY_SECRET}` },
  });
  const damages = [
    [exported.split('\n').slice(0, 101).join('\n'), /bad\.jsonl:101: the export is cut short/],
    [exported.slice(0, -10), /bad\.jsonl:\d+: this line is damaged/],
    [exported.replace('5000000', '9000000'), /bad\.jsonl:3: the records of account a\+0\|0 have been changed/],
    [exported.replace('"version":1', '"version":3'), /has version 3, and this release reads 1 and 2/],
    ['a,b\n', /not a file that `weir export` wrote/],
  ];
  for (const [text, message] of damages) {
    writeFileSync(join(cwd, 'bad.jsonl'), text);
    const { code, stderr } = await run(target, 'import', 'bad.jsonl');
    assert.deepEqual([code, message.test(stderr)], [1, true], stderr);
  }
  assert.deepEqual(await all(target, '/accounts'), []);
  const denied = await run({ ...target, adminToken: 'wrong' }, 'export', '--out', 'all.jsonl');
  assert.match(denied.stderr, /401: The admin token is missing or wrong/);
  assert.equal(readFileSync(join(cwd, 'all.jsonl'), 'utf8'), exported);
  assert.deepEqual(readdirSync(cwd).sort(), ['all.jsonl', 'bad.jsonl']);
});

test('an account of many pages is one state while traffic runs, and a broken import leaves no trace', async (t) => {
  const [busy, target] = await Promise.all([start(t), start(t)]);
  const acme = await busy.account({ id: 'acme', plan: 'pro' });
  let credits = 0;
  const credit = () =>
    busy.admin.post('/accounts/acme/credits', {
      id: `${'c'.repeat(240)}${credits++}`,
      kind: 'grant',
      amount_usd: 0.01,
    });
  while (credits < 1100) await times(50, credit);

  // Between any two pages, the ledger and the usage both change.
  const deployment = new Deployment(`${busy.url}/admin`, busy.adminToken);
  let pages = 0;
  const interleaved = {
    async *pages(path) {
      for await (const page of deployment.pages(path)) {
        yield page;
        if (++pages === 1) await busy.actor.crash();
        await Promise.all([credit(), acme.chat({ model: `model-${pages}` })]);
      }
    },
  };
  const entries = await readAccount(interleaved, 'acme');
  assert.ok(pages >= 3);
  const under = (prefix) => entries.filter(([key]) => key.startsWith(prefix)).map(([, text]) => JSON.parse(text));
  const [books] = under('books');
  assert.deepEqual([under('ledger/').length, under('credit/').length], [credits, credits]);
  assert.ok(under('usage/').length > 0);
  assert.equal(books.balance, sum(under('ledger/'), (row) => row.amount) - sum(under('usage/'), (row) => row.cost));

  const ledger = entries.filter(([key]) => key.startsWith('ledger/')).slice(0, 10);
  for (const id of ['acme', 'other'])
    await target.admin.put(`/backup/accounts/${id}`, { attempt: 'broken', page: 0, records: ledger });
  assert.deepEqual(await all(target, '/accounts'), []);
  const late = await target.admin.send('PUT', '/backup/accounts/acme', { attempt: 'rival', page: 1, records: [] });
  assert.equal(late.status, 409);
  await target.admin.put('/accounts/other', {});
  assert.deepEqual(
    (await stateOf(target, 'other')).ledger.map(({ id }) => id),
    ['signup_grant'],
  );

  await succeed(busy, 'export', '--out', 'large.jsonl');
  await succeed(target, 'import', 'large.jsonl');
  assert.deepEqual(await stateOf(target, 'acme'), await stateOf(busy, 'acme'));
  assert.match((await succeed(target, 'import', 'large.jsonl')).stderr, /restored 0 accounts; 1 already there/);
  assert.ok(!readdirSync(cwd).some((name) => name.endsWith('.spool')));
});

test("weir usage gives each account's books by model, and names stay text", async () => {
  const sly = await source.account({ id: 'sly', name: '=HYPERLINK("x"),;1' });
  await times(3, () => sly.chat({ model: '@sum' }));
  const day = (offset) => new Date(Date.now() + offset * 86_400_000).toISOString().slice(0, 10);
  const rows = parse((await succeed(source, 'usage', '--from', day(-1), '--to', day(0))).stdout, { columns: true });
  const books = (
    await Promise.all([...callers, sly].map(({ id }) => all(source, `/accounts/${encodeURIComponent(id)}/usage`)))
  ).flat();
  assert.equal(
    sum(rows, (row) => micros(row.cost_usd)),
    sum(books, (row) => micros(row.cost_usd)),
  );
  assert.equal(
    sum(rows, (row) => Number(row.tokens)),
    sum(books, (row) => row.tokens),
  );
  const { name, model, requests } = rows.find((row) => row.account === 'sly');
  assert.deepEqual([name, model, requests], [`'=HYPERLINK("x"),;1`, "'@sum", '3']);

  assert.match(
    (await succeed(source, 'usage', '--from', day(-9), '--to', day(-2))).stdout,
    /^account,name,model,[\w,]+\r\n$/,
  );
  assert.match((await run(source, 'usage', '--from', '2030-02-30', '--to', day(0))).stderr, /--from must be a day/);
});
