// Stripe's subscription events at the webhook. src/account/tests/billing/stripe.rs has the arithmetic and the orders.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { startWeir } from '../support/index.js';
import { checkoutEvent, signatureOf, stripeEvent } from '../support/stripe-event.js';

const SECRET = 'whsec_plans';
const policy = `version = 1
stripe.livemode = true
routes.job = { match = "POST /v1/chat/completions", price = { request = 4 } }
plans.free.min_deposit = 0
plans.plus = { included = 10, stripe_prices = ["plus_monthly"] }
plans.pro = { included = 40, stripe_prices = ["price_pro"] }
`;
const env = { WEIR_STRIPE_SECRET: SECRET };
const weir = await startWeir({ policy, env });
const NOW = Math.floor(Date.now() / 1000);
const PRICES = { plus: { id: 'price_1', lookup_key: 'plus_monthly' }, pro: { id: 'price_pro' }, other: { id: 'mug' } };

const post = (event, to = weir) => to.post('/webhooks/stripe', event, { headers: signatureOf(event, SECRET) });
async function send(...events) {
  for (const event of events) assert.equal((await post(event)).status, 200);
}
function change(kind, id, account, price, { created = NOW, ...more } = {}) {
  const items = { data: [{ price: PRICES.other }, { price: PRICES[price] }] };
  const object = { id, status: 'active', billing_cycle_anchor: NOW, metadata: { weir_account: account }, items };
  return { ...stripeEvent(`customer.subscription.${kind}`, { ...object, ...more }), created };
}
const session = (subscription, client_reference_id) =>
  stripeEvent('checkout.session.completed', { id: 'cs', mode: 'subscription', subscription, client_reference_id });
async function planAndBalance(client) {
  const { plan, balance } = await client.limits();
  return [plan, balance];
}

test('a Payment Link sells a plan and top-ups to any account, whichever event comes first', async () => {
  for (const isSessionFirst of [true, false]) {
    const ann = await weir.account({ id: `ann+${isSessionFirst}@example.com` });
    const id = randomUUID();
    const { billing_reference: reference } = await ann.limits();
    assert.match(reference, /^[\w-]{1,200}$/);
    const events = [session(id, reference), change('created', id, undefined, 'plus')];
    await send(...(isSessionFirst ? events : events.toReversed()), ...events, checkoutEvent(reference, id, 500));
    assert.deepEqual(await planAndBalance(ann), ['plus', 15]);
    const { billing_anchor, subscription } = await weir.admin.get(`/accounts/${encodeURIComponent(ann.id)}`);
    assert.deepEqual([Date.parse(billing_anchor) / 1000, subscription.id], [NOW, id]);
  }
});

test("the end of an old subscription leaves the new one's plan, and an end is final", async () => {
  const acme = await weir.account();
  const old = randomUUID();
  const recent = randomUUID();
  const earlier = { billing_cycle_anchor: NOW - 86_400 };
  await send(change('created', recent, acme.id, 'pro'), change('created', old, acme.id, 'plus', earlier));
  await send(change('deleted', old, acme.id, 'plus', earlier));
  assert.deepEqual(await planAndBalance(acme), ['pro', 40]);
  await send(change('deleted', recent, acme.id, 'pro'), change('updated', recent, acme.id, 'pro', { created: NOW + 5 }));
  assert.deepEqual(await planAndBalance(acme), ['free', 0]);
});

test('a subscription that is moved to another account leaves the first', async () => {
  const first = await weir.account();
  const second = await weir.account();
  const id = randomUUID();
  await send(change('created', id, first.id, 'plus'), change('updated', id, second.id, 'plus'));
  assert.deepEqual([...(await planAndBalance(first)), ...(await planAndBalance(second))], ['free', 0, 'plus', 10]);
});

test('a missing account gets 404 only for a price of the policy, and the plan once it exists', async () => {
  const event = change('created', randomUUID(), 'late', 'plus');
  assert.equal((await post(event)).status, 404);
  await send(change('created', randomUUID(), 'late', 'other'));
  const late = await weir.account({ id: 'late' });
  await send(event);
  assert.deepEqual(await planAndBalance(late), ['plus', 10]);
});

test('test-mode events, and with require_metadata references, give no plan', async (t) => {
  const acme = await weir.account();
  await send({ ...change('created', randomUUID(), acme.id, 'pro'), livemode: false });
  const strict = await startWeir({ t, policy: `${policy}stripe.require_metadata = true`, env });
  const other = await strict.account();
  for (const event of [session('sub', other.id), change('created', 'sub', undefined, 'pro')]) {
    assert.equal((await post(event, strict)).json.used, false);
  }
  assert.deepEqual([...(await planAndBalance(acme)), ...(await planAndBalance(other))], ['free', 0, 'free', 0]);
});

test("a renewal has a tenth until its invoice, in either of Stripe's forms, is paid", async (t) => {
  const own = await startWeir({ t, policy, env, entry: 'tests/support/workers/shifted.js' });
  const shift = (days) => own.get('/healthz', { headers: { 'x-shift': `${-days * 86_400_000}` } });
  const anchor = NOW - 40 * 86_400;
  const lines = { data: [{ amount: 1000, period: { start: NOW - 10 * 86_400, end: NOW + 20 * 86_400 } }] };
  await shift(40);
  const accounts = [await own.account(), await own.account()];
  for (const { id } of accounts) await post(change('created', id, id, 'plus', { billing_cycle_anchor: anchor }), own);
  await shift(0);
  const forms = [(subscription) => ({ subscription }), (id) => ({ parent: { subscription_details: { subscription: id } } })];
  for (const [index, acme] of accounts.entries()) {
    assert.deepEqual(await planAndBalance(acme), ['plus', 1]);
    await post(stripeEvent('invoice.paid', { ...forms[index](acme.id), lines }), own);
    assert.deepEqual(await planAndBalance(acme), ['plus', 10]);
  }
});

const DAY = 86_400;
const paid = (subscription, data, more) => stripeEvent('invoice.paid', { subscription, lines: { data }, ...more });

test('an active subscription has a tenth until its first invoice is paid, whichever event comes first', async () => {
  for (const unpaid of [{ latest_invoice: 'in_debit' }, { collection_method: 'send_invoice' }]) {
    const [waiting, prompt] = [await weir.account(), await weir.account()];
    const invoice = ({ id }) => paid(id, [{ amount: 1000, period: { start: NOW, end: NOW + 30 * DAY } }]);
    const created = ({ id }) => change('created', id, id, 'plus', unpaid);
    await send(created(waiting), invoice(prompt), created(prompt));
    assert.deepEqual([...(await planAndBalance(waiting)), ...(await planAndBalance(prompt))], ['plus', 1, 'plus', 10]);
    await send(invoice(waiting));
    assert.deepEqual(await planAndBalance(waiting), ['plus', 10]);
  }
});

test('a paid proration, and an invoice with lines left out, pay for every month of their period', async (t) => {
  const own = await startWeir({ t, policy, env, entry: 'tests/support/workers/shifted.js' });
  const end = NOW + 200 * DAY;
  const oneOff = { amount: 100, period: { start: NOW, end: NOW } };
  const truncated = { billing_reason: 'subscription_create', period_start: NOW, period_end: NOW };
  const invoices = [
    (id) => paid(id, [{ amount: 6000, proration: true, period: { start: NOW, end } }]),
    (id) => paid(id, [], { ...truncated, lines: { data: Array(10).fill(oneOff), has_more: true } }),
  ];
  const accounts = [await own.account(), await own.account()];
  const yearly = { billing_cycle_anchor: end, latest_invoice: 'in', current_period_start: NOW, current_period_end: end };
  for (const [index, { id }] of accounts.entries()) {
    for (const event of [change('created', id, id, 'plus', yearly), invoices[index](id)]) await post(event, own);
  }
  for (const [days, balance] of [
    [100, 10],
    [201, 1],
  ]) {
    await own.get('/healthz', { headers: { 'x-shift': `${days * DAY * 1000}` } });
    for (const acme of accounts) assert.deepEqual(await planAndBalance(acme), ['plus', balance]);
  }
});
