// A restore neither loses money nor gives it away. src/account/tests/billing/restore/ tries every order of events.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { folderWith } from '../support/commands.js';
import { sendJson, startOrigin, startWeir, until } from '../support/index.js';
import { answering } from '../support/metering.js';
import { checkoutEvent, refundEvent, signatureOf, stripeEvent } from '../support/stripe-event.js';
import { all, command } from '../support/view.js';

const POLICY = `version = 1
limits.quota = { count = "requests", per = "billing_month", window = "fixed" }
limits.hourly = { count = "requests", per = "1h" }
routes.chat = { match = "POST /v1/chat/completions", limits = ["quota", "hourly"] }
plans.free = { min_deposit = 0, limits = { quota = 10, hourly = 100 } }
plans.plus = { included = 10, stripe_prices = ["plus_monthly"] }
`;
const env = { WEIR_STRIPE_SECRET: 'whsec_fixture', WEIR_ALERT_SECRET: `whsec_${btoa('a'.repeat(32))}` };
const NOW = Math.floor(Date.now() / 1000);
const cwd = folderWith();
const start = (t, policy = POLICY) => startWeir({ t, policy, env });
const attempt = ({ url, adminToken }, ...words) =>
  command([...words, '--url', url], { cwd, env: { WEIR_ADMIN_TOKEN: adminToken } });

async function run(...call) {
  const result = await attempt(...call);
  assert.equal(result.code, 0, result.output);
}

async function exportOf(weir) {
  const file = join(cwd, `${randomUUID()}.jsonl`);
  await run(weir, 'export', '--out', file);
  return file;
}

async function stripe(weir, event) {
  const reply = await weir.post('/webhooks/stripe', event, { headers: signatureOf(event, env.WEIR_STRIPE_SECRET) });
  assert.equal(reply.status, 200, reply.text);
  return reply.json;
}

function subscriptionEvent(change, account) {
  const items = { data: [{ price: { id: 'plus_monthly' } }] };
  const object = { id: `sub_${account}`, status: 'active', billing_cycle_anchor: NOW, items };
  const event = stripeEvent(`customer.subscription.${change}`, { ...object, metadata: { weir_account: account } });
  return { ...event, created: NOW };
}

async function booksOf(weir, id) {
  const { plan, balance, lifetime_purchased: purchased } = await weir.admin.get(`/accounts/${id}`);
  return [plan, balance, purchased];
}

/** The admin API behind a relay, which passes each call to `around` with a way to forward it. */
async function relayed(t, weir, around) {
  async function relay(request, reply) {
    const answer = await around(request, async () => {
      const path = request.url.replace('/admin', '');
      const sent = await weir.admin.send(request.method, path, request.body.length ? request.json : undefined);
      return { json: await sent.json(), status: sent.status };
    });
    sendJson(reply, answer.json, answer.status);
  }
  return { url: (await startOrigin(relay, { t })).url, adminToken: weir.adminToken };
}

const versionOf = (file) => JSON.parse(readFileSync(file, 'utf8').split('\n')[0]).version;

test('a refund or a cancellation that arrives at any step of an import takes effect', async (t) => {
  const [source, target] = await Promise.all([start(t), start(t)]);
  const isAccount = (id) => (request) => request.path.endsWith(`/accounts/${id}`) && request.method === 'PUT';
  const moments = {
    first: ['before', () => true],
    amid: ['after', (request) => request.path.includes('/directory/')],
    just_before: ['before', isAccount('just_before')],
    just_after: ['after', isAccount('just_after')],
    last: ['after', (request) => request.path.endsWith('/replay/7')],
  };
  const ids = Object.keys(moments);
  for (const id of ids) {
    await source.account({ id });
    await stripe(source, checkoutEvent(id, `pi_${id}`, 2000));
    await stripe(source, subscriptionEvent('created', id));
  }
  const file = await exportOf(source);

  const unsent = new Set(ids);
  async function sendDue(side, request) {
    for (const [id, [when, isDue]] of Object.entries(moments)) {
      if (when !== side || !isDue(request) || !unsent.delete(id)) continue;
      await stripe(target, refundEvent(`pi_${id}`, 2000, 500));
      await stripe(target, subscriptionEvent('deleted', id));
    }
  }
  const watched = await relayed(t, target, async (request, forward) => {
    await sendDue('before', request);
    const answer = await forward();
    await sendDue('after', request);
    return answer;
  });
  await run(watched, 'import', file);
  assert.equal(unsent.size, 0);
  for (const id of ids) assert.deepEqual(await booksOf(target, id), ['free', 15, 15], id);
});

test('what Stripe and the admin have credited since the export is credited once after an import', async (t) => {
  const weir = await start(t);
  await weir.account({ id: 'acme' });
  await stripe(weir, checkoutEvent('acme', 'pi_before', 1000));
  const file = await exportOf(weir);
  const events = [
    checkoutEvent('acme', 'pi_after', 500),
    refundEvent('pi_before', 1000, 100),
    subscriptionEvent('created', 'acme'),
  ];
  const grant = () => weir.admin.post('/accounts/acme/credits', { id: 'gift', kind: 'grant', amount_usd: 100 });
  for (const event of events) await stripe(weir, event);
  await grant();
  await weir.admin.delete('/accounts/acme');
  await stripe(weir, refundEvent('pi_before', 1000, 200));

  await run(weir, 'import', file);
  assert.deepEqual(await booksOf(weir, 'acme'), ['plus', 23, 13]);
  for (const event of [...events, checkoutEvent('acme', 'pi_before', 1000)]) await stripe(weir, event);
  assert.deepEqual([(await grant()).applied, (await grant()).applied], [true, false]);
  assert.deepEqual(await booksOf(weir, 'acme'), ['plus', 123, 13]);
});

test('an import that is broken off before it has applied the events does so when it is run again', async (t) => {
  const weir = await start(t);
  await weir.account({ id: 'acme' });
  await stripe(weir, checkoutEvent('acme', 'pi_1', 1000));
  const file = await exportOf(weir);
  await weir.admin.delete('/accounts/acme');
  await stripe(weir, refundEvent('pi_1', 1000, 1000));
  const refusal = { status: 403, json: { error: { message: 'No.' } } };
  const broken = await relayed(t, weir, ({ path }, forward) => (path.includes('/replay/') ? refusal : forward()));
  assert.equal((await attempt(broken, 'import', file)).code, 1);
  assert.deepEqual(await booksOf(weir, 'acme'), ['free', 10, 10]);
  assert.match((await attempt(weir, 'import', file)).stderr, /account acme exists and differs/);
  assert.deepEqual(await booksOf(weir, 'acme'), ['free', 0, 0]);
});

test('3 of a monthly quota of 10 are left after a restore, and alerts go on from there', async (t) => {
  const receiver = await startOrigin(answering({}), { t });
  const policy = `${POLICY}alerts = { url = "${receiver.url}", thresholds = [0.5, 0.9] }`;
  const [source, target] = await Promise.all([start(t, policy), start(t, policy)]);
  const { key } = await source.account({ id: 'acme', billing_anchor: new Date(Date.now() - 3_600_000).toISOString() });
  assert.equal(versionOf(await exportOf(source)), 1);
  for (let sent = 0; sent < 7; sent++) assert.equal((await source.client(key).chat()).status, 200);
  await receiver.received(1);
  const file = await exportOf(source);
  assert.equal(versionOf(file), 2);

  // Release 2 does not say which version it reads.
  const older = await relayed(t, target, async (_, forward) => {
    const { json, status } = await forward();
    return { json: { ...json, version: undefined }, status };
  });
  assert.match((await attempt(older, 'import', file)).stderr, /version 2, which the deployment is too old for/);
  assert.deepEqual(await all(target, '/accounts'), []);

  await run(target, 'import', file);
  await run(target, 'import', file);
  const acme = target.client(key);
  const { quota, hourly } = (await acme.limits()).usage.limits;
  assert.deepEqual([quota.used, hourly.used], [7, 0]);
  for (const status of [200, 200, 200, 429]) assert.equal((await acme.chat()).status, status);
  const told = () => receiver.requests.map(({ json }) => [json.data.threshold, json.data.used]);
  await until(() => told().some(([threshold]) => threshold === 0.9));
  assert.deepEqual(told(), [
    [0.5, 5],
    [0.9, 9],
  ]);
});

test("an export of release 2 is imported, and Stripe's events go on from where it was", async (t) => {
  const fixture = join(import.meta.dirname, '../fixtures/export-1');
  const { secrets, keys, subscription, payer } = JSON.parse(readFileSync(join(fixture, 'data.json'), 'utf8'));
  const weir = await startWeir({ t, policy: join(fixture, 'policy.toml'), env: secrets });
  await run(weir, 'import', join(fixture, 'export.jsonl'));
  for (const list of ['ledger', 'usage']) assert.deepEqual(await all(weir, `/accounts/payer/${list}`), payer[list]);
  for (const key of [keys.payer, keys.imported]) assert.equal((await weir.client(key).chat()).status, 200);
  await stripe(weir, checkoutEvent('payer', 'pi_1', 2000));
  await stripe(weir, refundEvent('pi_1', 2000, 800));
  assert.deepEqual(await booksOf(weir, 'payer'), ['free', 11.5, 12]);

  assert.equal((await weir.client(keys.subscriber).limits()).plan, 'plus');
  await stripe(weir, stripeEvent('customer.subscription.deleted', subscription));
  assert.deepEqual(await booksOf(weir, 'subscriber'), ['free', 1, 0]);

  // This account had been deleted, and its payment is not the new one's.
  await weir.account({ id: 'former' });
  assert.match((await stripe(weir, refundEvent('pi_2', 3000, 100))).reason, /earlier account/);
  assert.deepEqual(await booksOf(weir, 'former'), ['free', 1, 0]);
});
