// A deploy, and its roll-back: an earlier release's edge and today's side by side, on the Durable Objects of each in turn.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { adminClient } from '../../cli/runtime/admin.js';
import { ensureReleases } from '../../scripts/setup/releases.js';
import { connect, sendChunks, sendJson, sleep, startWeir, tally, times, until } from '../support/index.js';
import { signedIn, startIssuer } from '../support/login/issuer.js';
import { DONE, micros, textEvent, usageEvent } from '../support/metering.js';
import { createSession, readSession } from '../support/sessions.js';
import { checkoutEvent, refundEvent, signatureOf } from '../support/stripe-event.js';

const [release1, release2] = await ensureReleases();
const issuer = await startIssuer();

const policy = `
version = 1
actor_timeout = "10s"
keys.imported = true

[limits]
calls = { count = "requests", per = "1h" }
tokens = { count = "tokens", per = "1h", by = "model" }

[pools]
render = {}
spare = {}

[routes]
chat = { match = "POST /v1/chat/completions", meter = "llm", limits = ["calls", "tokens"] }
job = { match = "POST /v1/jobs", pool = "render", price = { request = 0.25 }, idempotent = true }

[models]
demo = { price = { input = 3, cached_input = 1, output = 15 } }
broken = { fallback = "backup" }
backup = { pool = "spare", price = { request = 0.1 } }

[sessions]
per_account = 1
max_duration = { default = "100s" }
price = { minute = 0.60 }

[plans.free]
min_deposit = 0
limits = { calls = 1000, tokens = 1_000_000 }
pools = { render = { slots = 1, queue = 1 }, spare = { slots = 1 } }

[plans.pro]
min_deposit = 5
pools = { render = { slots = 4 }, spare = { slots = 1 } }
`;
/** What release 1 cannot read. */
const SINCE_2 = `
[upstreams.gpu]
slots = 1
limits = { tokens = 1_000_000 }

[models.shared]
upstream = "gpu"
price = { input = 3, cached_input = 1, output = 15 }
${issuer.table('app', 'plan = { claim = "plan", allow = ["member"] }')}
[plans.member]
prepaid = false
limits = { calls = 3 }
pools = { render = { slots = 1 }, spare = { slots = 1 } }
`;
const env = { WEIR_STRIPE_SECRET: 'whsec_deploy' };
const USAGE = { prompt_tokens: 100, prompt_tokens_details: { cached_tokens: 40 }, completion_tokens: 20 };
const CHAT_MICROS = 60 * 3 + 40 * 1 + 20 * 15;
const STREAM_MICROS = 10 * 3 + 5 * 15;

function origin(request, reply) {
  const { path, json } = request;
  if (json.model === 'broken') return sendJson(reply, {}, 500);
  if (json.hold) return sendJson(reply, {}, 202, { 'x-weir-hold': 600, 'x-weir-cost': 0.4 });
  if (path === '/v1/jobs') return sendJson(reply, { job: randomUUID() });
  if (json.stream) return sendChunks(request, reply, [textEvent('Hello'), usageEvent(10, 5), DONE]);
  return sendJson(reply, { choices: [], usage: USAGE });
}

const sum = (rows, amountOf) => rows.reduce((total, row) => total + amountOf(row), 0);

/** `near` is of the actors' release, and `far` of the other. A caller goes by `far` unless it is told otherwise. */
function sidesOf(weir) {
  const [near, far] = weir.edges.map((edge) => ({ ...edge, admin: adminClient(`${edge.url}/admin`, weir.adminToken) }));

  async function account({ grant = 1, ...fields } = {}) {
    const id = `test-${randomUUID()}`;
    const path = `/accounts/${id}`;
    await far.admin.put(path, fields);
    if (grant) await far.admin.post(`${path}/credits`, { id: 'gift', kind: 'grant', amount_usd: grant });
    const { key, id: keyId } = await far.admin.post(`${path}/keys`, {});
    return { ...weir.client(key).via(far), id, path, keyId };
  }

  /** By either edge nothing is held, the usage is as expected, and the balance is what the ledger leaves. */
  async function assertBooks(caller, { cost, tokens = 0 }) {
    await until(async () => (await caller.limits()).held === 0);
    for (const { admin } of [near, far]) {
      const { data: rows } = await admin.get(`${caller.path}/usage`);
      const { data: entries, balance } = await admin.get(`${caller.path}/ledger`);
      const spent = sum(rows, (row) => micros(row.cost_usd));
      assert.deepEqual([spent, sum(rows, (row) => row.tokens)], [cost, tokens]);
      assert.equal(micros(balance), sum(entries, (entry) => micros(entry.amount_usd)) - cost);
      const { usage } = await admin.get(caller.path);
      assert.deepEqual([usage.pools.render.active, usage.pools.spare.active, usage.sessions.active], [0, 0, 0]);
    }
  }

  async function stripe(edge, event) {
    const headers = signatureOf(event, env.WEIR_STRIPE_SECRET);
    return (await weir.via(edge).post('/webhooks/stripe', event, { headers })).status;
  }

  return { weir, near, far, account, assertBooks, stripe };
}

const WORK = {
  async 'chat and streams share one limit, and are billed as reported'({ near, far, account, assertBooks }) {
    const acme = await account({ limits: { calls: 30 } });
    const sent = await times(20, (index) => acme.via(index % 4 ? far : near).chat({ stream: true }));
    assert.ok(sent.every(({ text }) => text === textEvent('Hello') + DONE));
    assert.deepEqual(tally(await times(20, (index) => acme.via(index % 4 ? far : near).chat())), { 200: 10, 429: 10 });
    const { error, headers } = await acme.chat();
    assert.deepEqual([error.limit, headers.get('x-ratelimit-remaining')], ['calls', '0']);
    assert.ok(error.retry_after > 3000);
    assert.equal((await far.admin.get(`${acme.path}/refusals`)).data[0].count, 11);
    await assertBooks(acme, { cost: 20 * STREAM_MICROS + 10 * CHAT_MICROS, tokens: 20 * 15 + 10 * 120 });
  },

  async 'each refusal keeps its code, and spends nothing'({ account, assertBooks }) {
    const acme = await account({ grant: 0.1 });
    for (const [reply, code] of [
      [await acme.post('/v1/jobs', {}), 'insufficient_balance'],
      [await acme.chat({ max_tokens: 2_000_000 }), 'request_too_large'],
      [await acme.post('/v1/chat/completions', '{'), 'invalid_json'],
      [await (await account({ suspended: true })).chat(), 'account_suspended'],
    ]) {
      assert.equal(reply.error?.code, code, reply.text);
    }
    await assertBooks(acme, { cost: 0 });
  },

  async 'a held job keeps its slot until it is settled, and a waiter follows it'(sides) {
    const { weir, near, far, account, assertBooks } = sides;
    for (const holder of [near, far]) {
      const acme = await account();
      assert.equal((await acme.via(holder).post('/v1/jobs', { hold: true })).status, 202);
      const lease = weir.origin.requests.at(-1).headers['x-weir-lease'];
      assert.equal((await acme.limits()).usage.pools.render.active, 1);
      const waiter = acme.post('/v1/jobs', {});
      await until(async () => (await acme.limits()).usage.pools.render.queued === 1);
      assert.equal((await acme.post('/v1/jobs', {})).error.code, 'queue_full');
      const settle = ({ admin }) => admin.post(`${acme.path}/leases/${lease}`, { outcome: 'done' });
      assert.deepEqual([(await settle(far)).applied, (await settle(near)).applied], [true, false]);
      assert.equal((await waiter).status, 200);
      await assertBooks(acme, { cost: 400_000 + 250_000 });
    }
  },

  async 'a job moves to its fallback, and a reply is kept for the other edge'({ near, far, account, assertBooks }) {
    const acme = await account();
    assert.equal((await acme.post('/v1/jobs', { model: 'broken' })).status, 200);
    for (const [first, second] of [
      [near, far],
      [far, near],
    ]) {
      const send = (edge, body) => acme.via(edge).post('/v1/jobs', body, { headers: { 'idempotency-key': first.name } });
      const reply = await send(first, {});
      const repeat = await send(second, {});
      assert.deepEqual([repeat.json, repeat.headers.get('idempotent-replayed')], [reply.json, 'true']);
      assert.equal((await send(second, { other: true })).error.code, 'conflict');
    }
    await assertBooks(acme, { cost: 100_000 + 2 * 250_000 });
  },

  async 'a session begun at one edge is relayed and ended by the other'({ near, far, account, assertBooks }) {
    const acme = await account({ grant: 5 });
    let seconds = 0;
    for (const [maker, relay] of [
      [near, far],
      [far, near],
    ]) {
      const session = await createSession(acme.via(maker), { metadata: { room: 'a' } });
      assert.equal((await acme.post('/v1/sessions', {})).error.code, 'too_many_sessions');
      const socket = await connect(session.url.replace(`:${maker.port}`, `:${relay.port}`));
      await socket.next('session.created');
      socket.send('{"type":"echo"}');
      await socket.next('echo');
      assert.ok((await acme.post(`/v1/sessions/${session.id}/heartbeat`, {})).ok);
      const { data: live } = (await acme.get('/v1/sessions?live=true')).json;
      assert.deepEqual([live.length, live[0].id, live[0].metadata], [1, session.id, { room: 'a' }]);
      assert.ok((await acme.via(maker).delete(`/v1/sessions/${session.id}`)).ok);
      assert.equal((await socket.next('session.ended')).reason, 'deleted');
      seconds += (await readSession(acme, session)).duration_seconds;
    }
    assert.ok(seconds > 0);
    await assertBooks(acme, { cost: seconds * 10_000 });
  },

  async 'a job and a session are renewed'({ weir, account, assertBooks }) {
    const acme = await account({ grant: 2 });
    const socket = await acme.connect('/v1/realtime');
    weir.origin.hold();
    const job = acme.post('/v1/jobs', {});
    await until(() => weir.origin.held.length);
    // An edge whose renewals fail cuts both off after 25 s.
    await sleep(27_000);
    weir.origin.release();
    assert.deepEqual([(await job).status, socket.ending], [200, undefined]);
    socket.close();
    const ended = await until(async () => (await acme.get('/v1/sessions')).json.data.find(({ reason }) => reason));
    assert.equal(ended.reason, 'client_closed');
    await assertBooks(acme, { cost: 250_000 + ended.duration_seconds * 10_000 });
  },

  async 'a credit or a payment that comes by both edges is applied once'({ near, far, account, stripe }) {
    const acme = await account({ grant: 0 });
    const credit = ({ admin }) => admin.post(`${acme.path}/credits`, { id: 'order', kind: 'purchase', amount_usd: 2 });
    assert.deepEqual([(await credit(far)).applied, (await credit(near)).applied], [true, false]);
    const payment = checkoutEvent(acme.id, 'pi_1', 1000);
    assert.deepEqual([await stripe(far, payment), await stripe(near, payment)], [200, 200]);
    const { balance, plan } = await acme.limits();
    assert.deepEqual([balance, plan], [12, 'pro']);
  },

  async 'keys are minted, imported, changed and revoked for both edges'({ weir, near, far, account }) {
    const { path } = await account();
    for (const [maker, user] of [
      [near, far],
      [far, near],
    ]) {
      for (const fields of [{}, { secret: `sk-${randomUUID()}` }]) {
        const { id, key } = await maker.admin.post(`${path}/keys`, fields);
        const caller = weir.client(key).via(user);
        await maker.admin.patch(`${path}/keys/${id}`, { limits: { calls: 1 } });
        assert.deepEqual([(await caller.chat()).status, (await caller.chat()).status], [200, 429]);
        await maker.admin.delete(`${path}/keys/${id}`);
        assert.equal((await caller.chat()).status, 401);
      }
    }
    assert.equal((await far.admin.get(`${path}/keys`)).data.length, 5);
  },

  async 'accounts are changed, listed and deleted'({ near, far, account }) {
    const acme = await account({ name: 'Acme ✓' });
    await far.admin.put(acme.path, { plan: 'pro', pools: { render: { slots: 9 } } });
    const { plan, usage } = await acme.via(near).limits();
    assert.deepEqual([plan, usage.pools.render.slots], ['pro', 9]);
    const listed = async () => (await far.admin.get(`/accounts?prefix=${acme.id}`)).data.map(({ name }) => name);
    assert.deepEqual(await listed(), ['Acme ✓']);
    await far.admin.delete(acme.path);
    assert.deepEqual([await listed(), (await acme.via(near).chat()).status], [[], 401]);
  },
};

const WORK_SINCE_2 = {
  async "both edges share an upstream's slot and its queue"({ weir, near, far, account, assertBooks }) {
    const [first, second] = [await account(), await account()];
    const gpu = () => far.admin.get('/upstreams/gpu');
    for (const [holder, waiter] of [
      [near, far],
      [far, near],
    ]) {
      weir.origin.hold();
      const running = first.via(holder).chat({ model: 'shared' });
      await until(() => weir.origin.held.length);
      const waiting = second.via(waiter).chat({ model: 'shared' });
      await until(async () => (await gpu()).queued === 1);
      assert.equal(weir.origin.held.length, 1);
      weir.origin.release();
      assert.deepEqual([(await running).status, (await waiting).status], [200, 200]);
      await until(async () => (await gpu()).active === 0);
    }
    for (const caller of [first, second]) await assertBooks(caller, { cost: 2 * CHAT_MICROS, tokens: 2 * 120 });
    assert.equal((await gpu()).limits.tokens.used, 4 * 120);
  },

  async 'a login token has the plan that it claims, and one window at both edges'({ weir, near, far }) {
    const member = await signedIn(weir, issuer, { plan: 'member' });
    const statuses = [];
    for (const edge of [far, near, far, near, far]) statuses.push((await member.via(edge).chat()).status);
    assert.deepEqual(statuses, [200, 200, 200, 429, 429]);
    for (const edge of [near, far]) assert.equal((await member.via(edge).limits()).plan, 'member');
  },

  async 'the overview adds up what both edges report'({ near, far, account }) {
    const acme = await account();
    for (const edge of [near, far]) assert.equal((await acme.via(edge).chat()).status, 200);
    const rowOf = async () => (await far.admin.get('/overview')).by.account.find(({ name }) => name === acme.id);
    await until(async () => (await rowOf())?.requests === 2, 60_000);
    assert.equal(micros((await rowOf()).cost_usd), 2 * CHAT_MICROS);
  },
};

/** `newness` tells whether the edge and the actors behind `acme` behave as they did only after that release. */
const EARLIER = [
  {
    name: 'release 1',
    folder: release1,
    policy,
    works: WORK,
    newness: async (weir, acme) => ({
      actors: 'prepaid' in (await acme.limits()),
      edge: 'time' in (await weir.logOf(await acme.chat())),
    }),
  },
  {
    name: 'release 2',
    folder: release2,
    policy: policy + SINCE_2,
    works: { ...WORK, ...WORK_SINCE_2 },
    async newness(weir, acme) {
      await acme.chat();
      // Only today's code is wrapped in the harness's probes.
      const saw = (probe) => probe().then(Boolean, () => false);
      return { actors: await saw(weir.actor.counts), edge: await saw(weir.edges[1].memory) };
    },
  },
];

for (const { name, folder, policy, works, newness } of EARLIER) {
  // The two share nothing, and each waits for renewals.
  test(`during a deploy from ${name}`, { concurrency: true }, async (t) => {
    const pair = (title, releases) =>
      t.test(title, { concurrency: false }, async (t) => {
        const sides = sidesOf(await startWeir({ t, policy, env, origin, edges: 2, releases }));
        await t.test('the edge and the actors are of different releases', async () => {
          const found = await newness(sides.weir, await sides.account());
          assert.deepEqual(found, { actors: !releases[0], edge: !releases[1] });
        });
        for (const [title, work] of Object.entries(works)) await t.test(title, () => work(sides));
      });
    await Promise.all([
      pair(`today's edge works with ${name}'s actors`, [folder, undefined]),
      pair(`${name}'s edge works with today's actors`, [undefined, folder]),
    ]);
  });

  test(`counts, holds and money survive an upgrade of the actors from ${name}, and going back`, async (t) => {
    const weir = await startWeir({ t, policy, env, origin, edges: 2, releases: [folder, undefined] });
    const { far, account, assertBooks } = sidesOf(weir);
    const acme = await account({ grant: 2, limits: { calls: 3 } });
    for (const releases of [
      [undefined, folder],
      [folder, undefined],
      [undefined, undefined],
    ]) {
      assert.equal((await acme.chat()).status, 200);
      await until(async () => (await acme.limits()).held === 0);
      assert.equal((await acme.post('/v1/jobs', { hold: true })).status, 202);
      await weir.restart({ releases });
      const lease = weir.origin.requests.at(-1).headers['x-weir-lease'];
      assert.equal((await far.admin.post(`${acme.path}/leases/${lease}`, { outcome: 'done' })).applied, true);
    }
    assert.equal((await acme.chat()).error.limit, 'calls');
    await assertBooks(acme, { cost: 3 * (CHAT_MICROS + 400_000), tokens: 3 * 120 });
  });
}

test("a refund that release 1's directory cannot keep is put off, and later applied once", async (t) => {
  const weir = await startWeir({ t, policy, env, origin, edges: 2, releases: [release1, undefined] });
  const { near, far, account, stripe } = sidesOf(weir);
  const acme = await account({ grant: 0 });
  const refund = refundEvent('pi_1', 1000, 250);
  assert.deepEqual([await stripe(far, checkoutEvent(acme.id, 'pi_1', 1000)), await stripe(far, refund)], [200, 503]);
  await weir.restart({ releases: [undefined, release1] });
  for (const edge of [far, near]) {
    assert.deepEqual([await stripe(edge, refund), (await acme.limits()).balance], [200, 7.5]);
  }
});
