// Stripe's webhook, with events signed by the official package.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import Stripe from 'stripe';
import { startWeir, tally, times } from '../support/index.js';
import { checkoutEvent, refundEvent, signatureOf, stripeEvent } from '../support/stripe-event.js';
import { assertError, windowsPolicy } from '../support/windows.js';

const SECRET = 'whsec_test';
const weir = await startWeir({ policy: windowsPolicy(), env: { WEIR_STRIPE_SECRET: SECRET } });

const deliver = (event, headers = signatureOf(event, SECRET)) => weir.post('/webhooks/stripe', event, { headers });
const newIntent = () => `pi_${randomUUID()}`;
const books = async (account) => {
  const { balance, lifetime_purchased: purchased, tier } = await account.limits();
  return [balance, purchased, tier];
};
const checkout = (account, fields, type = 'checkout.session.completed') =>
  stripeEvent(type, { ...checkoutEvent(account.id, newIntent(), 500).data.object, ...fields });
const intentEvent = (id, metadata) => stripeEvent('payment_intent.succeeded', { id, amount: 600, metadata });

test('a $5 purchase sent twice, as two kinds of event, credits $5 once and lifts the tier at once', async () => {
  const acme = await weir.account();
  const intent = newIntent();
  const events = [
    checkoutEvent(acme.id, intent, 500),
    intentEvent(intent, { weir_account: acme.id, weir_credits_usd: '5' }),
  ];
  assert.deepEqual(tally(await times(4, (index) => deliver(events[index % 2]))), { 200: 4 });
  assert.equal((await acme.chat()).headers.get('x-weir-ratelimit-tier'), '1');
  assert.deepEqual(await books(acme), [5, 5, 1]);
  assert.equal((await weir.admin.get(`/accounts/${acme.id}/ledger`)).data.length, 1);
});

test('a bad, old or missing signature changes nothing, and any one of several may be right', async () => {
  const acme = await weir.account();
  const event = checkout(acme);
  const signedAt = (timestamp) => ({
    'stripe-signature': Stripe.webhooks.generateTestHeaderString({
      payload: JSON.stringify(event),
      secret: SECRET,
      timestamp,
    }),
  });
  const old = signedAt(Math.floor(Date.now() / 1000) - 301);
  for (const headers of [{}, signatureOf(event, 'whsec_other'), signatureOf(checkout(acme), SECRET), old]) {
    assertError(await deliver(event, headers), 400, 'invalid_signature');
  }
  assert.deepEqual(await books(acme), [0, 0, 0]);
  const several = signatureOf(event, SECRET)['stripe-signature'].replace('v1=', `v1=${'0'.repeat(64)},v1=`);
  assert.equal((await deliver(event, { 'stripe-signature': several })).status, 200);
  assert.deepEqual(await books(acme), [5, 5, 1]);
});

test('the face value is the stated one, else the subtotal, for the account in the metadata first', async () => {
  const other = await weir.account();
  for (const [fields, face] of [
    [() => ({ amount_subtotal: 1999, amount_total: 2399, presentment_details: { presentment_amount: 1 } }), 19.99],
    [() => ({ currency: 'eur', metadata: { weir_credits_usd: '7.5' } }), 7.5],
    [({ id }) => ({ client_reference_id: other.id, metadata: { weir_account: id } }), 5],
  ]) {
    const acme = await weir.account();
    const event = checkout(acme, fields(acme));
    assert.deepEqual(tally(await times(2, () => deliver(event))), { 200: 2 });
    assert.deepEqual(await books(acme), [face, face, 1]);
  }
  assert.deepEqual(await books(other), [0, 0, 0]);
});

test("events that are not weir's purchases get 200 and change nothing", async () => {
  const acme = await weir.account();
  const unpaid = checkout(acme, { payment_status: 'unpaid' });
  const events = [
    unpaid,
    checkout(acme, { mode: 'subscription' }),
    checkout(acme, { client_reference_id: null }),
    checkout(acme, {}, 'checkout.session.expired'),
    intentEvent(newIntent(), { weir_account: acme.id }),
    refundEvent(newIntent(), 500, 500),
  ];
  assert.deepEqual(tally(await Promise.all(events.map((event) => deliver(event)))), { 200: 6 });
  assert.deepEqual(await books(acme), [0, 0, 0]);
  await deliver({ ...unpaid, type: 'checkout.session.async_payment_succeeded' });
  assert.deepEqual(await books(acme), [5, 5, 1]);
});

test('another currency or an absurd amount is an error that names the cause', async () => {
  const acme = await weir.account();
  for (const [fields, param] of [
    [{ currency: 'jpy' }, 'currency'],
    [{ amount_subtotal: -500 }, 'amount_subtotal'],
    [{ metadata: { weir_credits_usd: 'Infinity' } }, 'metadata.weir_credits_usd'],
  ]) {
    assertError(await deliver(checkout(acme, fields)), 422, 'schema_mismatch', { param });
  }
  assert.deepEqual(await books(acme), [0, 0, 0]);
});

test("a purchase for an account that does not exist yet is credited on Stripe's next try", async () => {
  const event = checkout({ id: 'latecomer' });
  assertError(await deliver(event), 404, 'not_found');
  const acme = await weir.account({ id: 'latecomer' });
  await deliver(event);
  assert.deepEqual(await books(acme), [5, 5, 1]);
});

test('refunds take their share of the face value, in any order, even before the purchase', async () => {
  const acme = await weir.account();
  const intent = newIntent();
  await deliver(refundEvent(intent, 1200, 300));
  await deliver(checkoutEvent(acme.id, intent, 1000));
  assert.deepEqual(await books(acme), [7.5, 7.5, 1]);
  for (const refunded of [900, 300, 900]) await deliver(refundEvent(intent, 1200, refunded));
  assert.deepEqual(await books(acme), [2.5, 2.5, 0]);
});

test('a chargeback takes the purchase back, and winning it restores it for good', async () => {
  const acme = await weir.account();
  const intent = newIntent();
  const dispute = (type) => stripeEvent(`charge.dispute.${type}`, { id: 'dp_1', payment_intent: intent, amount: 500 });
  await deliver(checkoutEvent(acme.id, intent, 500));
  await deliver(dispute('funds_withdrawn'));
  assert.deepEqual(await books(acme), [0, 0, 0]);
  for (const type of ['funds_reinstated', 'funds_withdrawn']) await deliver(dispute(type));
  assert.deepEqual(await books(acme), [5, 5, 1]);
});

test('an event that fails halfway is completed by the next try', async () => {
  const acme = await weir.account();
  const event = checkout(acme);
  await weir.actor.fail({ match: /sync_payment/ });
  assertError(await deliver(event), 503, 'limiter_unavailable');
  await weir.actor.heal();
  await deliver(event);
  assert.deepEqual(await books(acme), [5, 5, 1]);
});

const ledger = async ({ id }) =>
  (await weir.admin.get(`/accounts/${id}/ledger`)).data.map((entry) => `${entry.kind} ${entry.amount_usd}`);
const at = (created, event) => ({ ...event, created });
const failure = (intent, id, amount, created, type = 'refund.failed', status = 'failed') =>
  stripeEvent(type, { id, payment_intent: intent, amount, created, status });
const ordersOf = (items) =>
  items.length
    ? items.flatMap((item, index) => ordersOf(items.toSpliced(index, 1)).map((rest) => [item, ...rest]))
    : [[]];

test('an order that was paid with nothing is a grant, and lifts no tier', async () => {
  for (const status of ['no_payment_required', 'paid']) {
    const acme = await weir.account();
    const event = checkout(acme, { payment_intent: null, payment_status: status, amount_total: 0 });
    assert.deepEqual(tally(await times(2, () => deliver(event))), { 200: 2 });
    assert.deepEqual([await books(acme), await ledger(acme)], [[5, 0, 0], ['grant 5']]);
  }
});

test('a failed refund is undone once, by whichever events tell of it', async () => {
  const acme = await weir.account();
  const intent = newIntent();
  const refund = at(100, refundEvent(intent, 500, 500));
  await deliver(checkoutEvent(acme.id, intent, 500));
  await deliver(refund);
  await deliver(at(150, failure(intent, 're_1', 500, 100, 'refund.updated', 'succeeded')));
  assert.deepEqual(await books(acme), [0, 0, 0]);
  await deliver(at(200, failure(intent, 're_1', 500, 100, 'refund.updated', 'canceled')));
  assert.deepEqual(await books(acme), [5, 5, 1]);
  for (const event of [at(201, failure(intent, 're_1', 500, 100)), refund]) await deliver(event);
  assert.deepEqual(await ledger(acme), ['reinstatement 5', 'refund 5', 'purchase 5']);
});

for (const [story, later, balance] of [
  ['made again after the failure', (intent) => at(300, refundEvent(intent, 1000, 400)), 6],
  ['followed by a smaller one', (intent) => at(300, refundEvent(intent, 1000, 100)), 9],
  ['joined by another before it failed', (intent) => at(150, refundEvent(intent, 1000, 700)), 7],
]) {
  test(`a failed refund that was ${story} leaves $${balance}, in every order and sent twice`, async () => {
    for (const order of ordersOf([0, 1, 2, 3])) {
      const acme = await weir.account();
      const intent = newIntent();
      const events = [
        checkoutEvent(acme.id, intent, 1000),
        at(100, refundEvent(intent, 1000, 400)),
        at(200, failure(intent, 're_1', 400, 100)),
        later(intent),
      ];
      for (const index of [...order, ...order]) assert.equal((await deliver(events[index])).status, 200);
      assert.deepEqual(await books(acme), [balance, balance, 1], `in the order ${order}`);
    }
  });
}

test('a failure that comes before its own refund gives back nothing of an earlier one', async () => {
  const acme = await weir.account();
  const intent = newIntent();
  await deliver(checkoutEvent(acme.id, intent, 1000));
  await deliver(at(100, refundEvent(intent, 1000, 300)));
  await deliver(at(300, failure(intent, 're_2', 200, 200)));
  assert.deepEqual(await books(acme), [7, 7, 1]);
});

test("what happens to a deleted account's payment leaves a new account of the same id alone", async () => {
  const old = await weir.account();
  const intent = newIntent();
  const own = newIntent();
  const purchase = checkoutEvent(old.id, intent, 1000);
  await deliver(purchase);
  await deliver(at(100, refundEvent(intent, 1000, 200)));
  await weir.admin.delete(`/accounts/${old.id}`);
  assert.equal((await deliver(at(110, refundEvent(intent, 1000, 300)))).status, 200);

  const fresh = await weir.account({ id: old.id });
  await deliver(checkoutEvent(fresh.id, own, 800));
  const dispute = stripeEvent('charge.dispute.funds_withdrawn', { id: 'dp_1', payment_intent: intent, amount: 100 });
  const late = [at(120, refundEvent(intent, 1000, 900)), at(130, failure(intent, 're_1', 200, 100)), dispute, purchase];
  for (const event of late) assert.equal((await deliver(event)).status, 200);
  assert.deepEqual([await books(fresh), await ledger(fresh)], [[8, 8, 1], ['purchase 8']]);
  await deliver(refundEvent(own, 800, 100));
  assert.deepEqual(await books(fresh), [7, 7, 1]);
});

test("with require_metadata and livemode, other shops' payments and test events change nothing", async (t) => {
  const policy = `${windowsPolicy()}\n[stripe]\nrequire_metadata = true\nlivemode = true`;
  const strict = await startWeir({ t, policy, env: { WEIR_STRIPE_SECRET: SECRET } });
  const acme = await strict.account();
  async function isUsed(event, { livemode }) {
    const sent = { ...event, livemode };
    return (await strict.post('/webhooks/stripe', sent, { headers: signatureOf(sent, SECRET) })).json.used;
  }
  const ours = checkout(acme, { metadata: { weir_account: acme.id } });
  assert.equal(await isUsed(checkout(acme), { livemode: true }), false);
  assert.equal(await isUsed(ours, { livemode: false }), false);
  assert.deepEqual(await books(acme), [0, 0, 0]);
  assert.equal(await isUsed(ours, { livemode: true }), true);
  assert.equal(await isUsed(refundEvent(ours.data.object.payment_intent, 500, 500), { livemode: false }), false);
  assert.deepEqual(await books(acme), [5, 5, 1]);
});

test('the reply and the log say why an event has changed no account', async (t) => {
  const plans = `version = 1
routes.chat.match = "POST /v1/chat/completions"
stripe = { require_metadata = true, livemode = true }
plans.free.min_deposit = 0
plans.plus = { included = 10, stripe_prices = ["plus"] }`;
  const shop = await startWeir({ t, policy: plans, env: { WEIR_STRIPE_SECRET: SECRET } });
  const send = (to, event) => to.post('/webhooks/stripe', event, { headers: signatureOf(event, SECRET) });
  const named = (id) => ({ metadata: { weir_account: id } });
  const [acme, gone, reborn] = await times(3, () => shop.account());
  const [lost, old] = [gone, reborn].map((account) => checkout(account, named(account.id)));
  for (const event of [lost, old]) assert.deepEqual((await send(shop, event)).json, { received: true, used: true });
  for (const { id } of [gone, reborn]) await shop.admin.delete(`/accounts/${id}`);
  await shop.account({ id: reborn.id });
  const subscription = (id, price, fields, change = 'created') =>
    stripeEvent(`customer.subscription.${change}`, { id, status: 'active', items: { data: [{ price }] }, ...fields });
  const invoice = (fields) =>
    stripeEvent('invoice.paid', { lines: { data: [{ period: { start: 1, end: 2 } }] }, ...fields });
  const subscribing = { mode: 'subscription', subscription: 'sub_1' };

  for (const [event, used, reason, to = shop] of [
    [{ ...checkout(acme, named(acme.id)), livemode: false }, false, /stripe\.livemode/],
    [stripeEvent('charge.succeeded', {}), false, /events of this type/],
    [checkout(acme), false, /client_reference_id is ignored because stripe\.require_metadata/],
    [checkout(acme, subscribing), false, /stripe\.require_metadata/],
    [checkout(acme, { client_reference_id: null }), false, /names no account/],
    [checkout(acme, { ...named(acme.id), mode: 'setup' }), false, /mode is not payment/],
    [checkout(acme, { ...named(acme.id), payment_status: 'unpaid' }), false, /unpaid/],
    [intentEvent('pi_1', {}), false, /no metadata\.weir_account/],
    [intentEvent('pi_1', { weir_account: acme.id }), false, /no metadata\.weir_credits_usd/],
    [refundEvent(null, 500, 500), false, /no payment_intent/],
    [failure('pi_1', 're_1', 500, 1, 'refund.updated', 'succeeded'), false, /has not failed/],
    [refundEvent('pi_1', 500, 500), true, /knows no purchase/],
    [refundEvent(lost.data.object.payment_intent, 500, 500), true, /account does not exist/],
    [old, false, /earlier account/],
    [checkout(acme, subscribing), false, /no plan in the policy has stripe_prices/, weir],
    [invoice({ subscription: 'sub_1' }), false, /no plan in the policy has stripe_prices/, weir],
    [invoice({}), false, /names no subscription/],
    [invoice({ subscription: 'sub_1' }), false, /no Checkout session has named its account/],
    [checkout(acme, { ...subscribing, ...named(acme.id) }), true, /No customer\.subscription event/],
    [subscription('sub_1', 'mug'), false, /is in a plan's stripe_prices/],
    [invoice({ subscription: 'sub_1' }), false, /is in a plan's stripe_prices/],
    [invoice({ subscription: 'sub_1', lines: { data: [] } }), false, /No line of the invoice/],
    [subscription('sub_2', 'plus', named(gone.id), 'deleted'), true, /account does not exist/],
  ]) {
    const reply = await send(to, event);
    assert.match(reply.json.reason, reason);
    assert.equal(reply.json.used, used, reply.text);
    assert.equal((await to.logOf(reply)).note, `${event.type} ${event.id}: ${reply.json.reason}`);
  }
  assert.deepEqual(await books(acme), [0, 0, 0]);
});
