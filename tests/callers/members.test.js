// Several people whose tokens open one account, and claim different plans for it.
import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { beforeEach, test } from 'node:test';
import { startOrigin, startWeir, until } from '../support/index.js';
import { image, lineUp, untilPool } from '../support/jobs.js';
import { signedIn, startIssuer } from '../support/login/issuer.js';
import { answering } from '../support/metering.js';
import { assertError } from '../support/windows.js';

const issuer = await startIssuer();
const receiver = await startOrigin(answering({}));
const weir = await startWeir({
  env: { WEIR_ALERT_SECRET: `whsec_${randomBytes(32).toString('base64')}` },
  policy: `version = 1
alerts.url = "${receiver.url}"
pools.image = {}
routes.chat.match = "POST /v1/chat/completions"
routes.image = { match = "POST /v1/images/generations", pool = "image" }
plans.free = { min_deposit = 0, pools.image.slots = 0 }
plans.paid = { min_deposit = 5, pools.image = { slots = 1, queue = 5 } }
plans.basic = { pools.image = { slots = 1, queue = 5 } }
plans.pro = { pools.image = { slots = 2, queue = 5 } }
${issuer.table('app', 'account = "org"\nplan = { claim = "plan", allow = ["basic", "pro"] }')}`,
});
beforeEach(() => weir.origin.reset());

function team() {
  const org = randomUUID();
  return { id: `app:${org}`, member: (sub, plan) => signedIn(weir, issuer, { org, sub, plan }) };
}
const statusesOf = async (replies) => (await Promise.all(replies)).map(({ status }) => status);

test('a waiter keeps the plan of its own token, whatever others claim meanwhile', async () => {
  const { member } = team();
  const [ann, bob] = [await member('ann', 'basic'), await member('bob')];
  weir.origin.hold();
  const replies = await lineUp(ann, ['runs', 'waits']);
  assert.equal((await bob.limits()).plan, 'free');
  assertError(await image(bob), 403, 'not_in_plan');
  weir.origin.release();
  assert.deepEqual(await statusesOf(replies), [200, 200]);
});

test("nor does it get the slots of another's plan", async () => {
  const { member } = team();
  const [ann, cy] = [await member('ann', 'basic'), await member('cy', 'pro')];
  weir.origin.hold();
  const replies = await lineUp(ann, ['runs', 'waits']);
  await untilPool(cy, { active: 1, queued: 1 });
  replies.push(...(await lineUp(cy, ['has a second slot'])));
  await untilPool(cy, { active: 2, queued: 1 });
  weir.origin.release();
  assert.deepEqual(await statusesOf(replies), [200, 200, 200]);
});

test("members who take turns change no plan, a member's own new claim does, and keys follow the latest", async () => {
  const { id, member } = team();
  const [ann, bob] = [await member('ann', 'basic'), await member('bob')];
  for (const caller of [ann, bob, ann, bob]) assert.equal((await caller.chat()).status, 200);
  const key = await weir.key(id);
  assert.equal((await key.limits()).plan, 'free');
  await weir.actor.crash();
  for (const caller of [ann, bob, await member('ann', 'pro'), bob, await member('bob', 'pro')]) await caller.chat();
  assert.equal((await key.limits()).plan, 'pro');

  // An account's alerts are sent in order, so the admin's change marks the end.
  await weir.admin.put(`/accounts/${id}`, { plan: 'paid' });
  const changes = () => receiver.requests.filter(({ json }) => json.data.account === id).map(({ json }) => json.data);
  await until(() => changes().some(({ plan }) => plan === 'paid'));
  await until(() => changes().length >= 2);
  assert.deepEqual(changes().map((data) => `${data.previous_plan} to ${data.plan}`).sort(), ['basic to pro', 'pro to paid']);
});

const LOSSES = {
  'a refund': [{ purchase: 5 }, (id) => weir.admin.post(`/accounts/${id}/credits`, { id, kind: 'refund', amount_usd: 5 })],
  "its plan's end": [{ plan: 'basic' }, (id) => weir.admin.put(`/accounts/${id}`, { plan_expires_at: Date.now() / 1000 + 1 })],
};
for (const [cause, [fields, lose]] of Object.entries(LOSSES)) {
  test(`a waiter that loses its pool by ${cause} is told before its next poll`, async () => {
    const acme = await weir.account(fields);
    weir.origin.hold();
    const [running, waiting] = await lineUp(acme, ['runs', 'waits']);
    await lose(acme.id);
    const refused = await waiting;
    assertError(refused, 403, 'not_in_plan');
    // A poll that nothing wakes lasts 10 s.
    assert.ok((await weir.logOf(refused)).queued_ms < 9000);
    weir.origin.release();
    await running;
  });
}
