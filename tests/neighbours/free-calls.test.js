// Calls that cost their caller nothing have a rate, and the same account's paid requests go on past it.
// The clock stands still unless a test moves it, so the counts do not depend on the machine's speed.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { startWeir, tally, times, until } from '../support/index.js';
import { briefOrigin, flood, isThrottled, job, MIB, neighbourPolicy } from '../support/rigs/neighbours.js';
import { assertError, forwarded } from '../support/windows.js';

const weir = await startWeir({ policy: neighbourPolicy(), origin: briefOrigin });
const open = await startWeir({
  policy: neighbourPolicy('on_failure = "open"\nactor_timeout = "3s"'),
  origin: briefOrigin,
  edges: 2,
});

await Promise.all([...weir.edges, ...open.edges].map((edge) => edge.setClock({ isFrozen: true })));

let offset = 0;
const pass = (millis) => weir.edges[0].setClock({ isFrozen: true, offset: (offset += millis) });

const BURST = 500;
/** So many calls may be under way when the rate runs out. */
const CONNECTIONS = 16;
const UNAFFORDABLE = 1_000_000;
const OVERLOADED = { error: { overloaded: true } };
const paid = (acme) => acme.chat({ max_tokens: 10 });

/** Each gives the call to repeat. Then come the status that it gets within the rate, and how many rates it has. */
const FLOODS = {
  'its standing': [(acme) => () => acme.get('/v1/auth/limits'), 200, 1],
  'one unaffordable request': [(acme) => () => acme.chat({ max_tokens: UNAFFORDABLE }), 402, 1],
  'unaffordable requests of changing sizes': [
    (acme) => (index) => acme.chat({ max_tokens: UNAFFORDABLE - 37 * index }),
    402,
    1,
  ],
  'unaffordable requests for invented models': [
    (acme) => (index) => acme.chat({ model: `invented-${index}`, max_tokens: UNAFFORDABLE }),
    402,
    2,
  ],
  'bad bodies': [(acme) => () => acme.post('/v1/chat/completions', '{"model":'), 400, 1],
  'a revoked key': [
    async (acme) => {
      const revoked = await weir.key(acme.id);
      await weir.admin.delete(`/accounts/${acme.id}/keys/${revoked.keyId}`);
      return () => revoked.chat();
    },
    401,
    1,
  ],
  'requests that an upstream has no room for': [
    (acme) => acme.post('/scarce', {}).then(() => () => acme.post('/scarce', {})),
    429,
    1,
  ],
  'one idempotent request': [(acme) => job(acme, 'once').then(() => () => job(acme, 'once')), 200, 1],
};

for (const [name, [prepare, status, rates]] of Object.entries(FLOODS)) {
  test(`a flood of ${name} is throttled at the edge, while the account's paid requests go on`, async () => {
    const acme = await weir.account();
    const call = await prepare(acme);
    const payments = [];
    let hasBeenThrottled = false;
    const served = await flood(async (index) => {
      // The first paid request comes only once the rate is used up.
      if (hasBeenThrottled && index % 10 === 0) payments.push(await paid(acme));
      const reply = await call(index);
      hasBeenThrottled ||= isThrottled(reply);
      return reply;
    });
    assert.deepEqual(tally(served), { [status]: served.length });
    assert.ok(served.length >= BURST && served.length <= rates * BURST + CONNECTIONS + 1, `${served.length}`);
    assert.deepEqual(Object.keys(tally(payments)), ['200']);
    await pass(1000);
    assert.equal((await call(0)).status, status);
  });
}

test('an admission that its upstream has yet to turn away lets no more of a flood through', async (t) => {
  const acme = await weir.account();
  const scarce = () => acme.post('/scarce', {});
  const [edge] = weir.edges;
  const calls = async () => (await edge.lookups()).filter(({ name }) => name === acme.id).length;
  const acquires = async () => (await weir.upstreamActor.commands()).filter((text) => /"acquire"/.test(text)).length;
  t.after(() => Promise.all([edge.link.heal(), weir.upstreamActor.heal()]));
  // Most of the rate is used up first, so that the rest of the flood ends before the admission times out.
  for (let sent = 0; sent < BURST - 3 * CONNECTIONS; sent += CONNECTIONS) await times(CONNECTIONS, scarce);
  const before = await calls();
  await edge.link.hang({ match: /"admit"/, times: 1 });
  const late = scarce();
  await until(async () => (await calls()) > before);
  await flood(scarce, CONNECTIONS);

  const asked = await acquires();
  await weir.upstreamActor.hang({ match: /"acquire"/, times: 1 });
  await edge.link.heal();
  await until(async () => (await acquires()) > asked);
  assert.ok(isThrottled(await scarce()));
  await weir.upstreamActor.heal();
  assertError(await late, 429, 'upstream_busy');
});

test("random unknown keys are throttled by the client's address, and imported keys still work", async () => {
  const acme = await weir.account({ key: { secret: randomUUID() } });
  const from = (address) => ({ headers: { 'cf-connecting-ip': address } });
  const guess = (address) => weir.client(randomUUID()).chat({}, from(address));
  const served = await flood((index) => guess(`2001:db8::${(index + 1).toString(16)}`));
  assert.deepEqual(tally(served), { 401: BURST });
  await pass(1000);
  assert.deepEqual(tally(await flood(() => guess('2001:db8::1'), 20)), { 401: 100 });
  assert.deepEqual([(await acme.chat({}, from('2001:db8::1'))).status, (await guess('192.0.2.1')).status], [200, 401]);
});

test('a flood of one unknown key is looked up once a minute', async (t) => {
  // A report to the overview would count as a look-up.
  const policy = neighbourPolicy('overview = false');
  const steered = await startWeir({ t, policy, entry: 'tests/support/workers/outside.js' });
  const lookups = async () => (await steered.post('/outside', {})).json.jurisdictions.length;
  const stranger = steered.client(randomUUID());
  assert.deepEqual(tally(await times(200, () => stranger.chat())), { 401: 200 });
  assert.equal(await lookups(), 1);
  await steered.edges[0].setClock({ offset: 61_000 });
  await times(20, () => stranger.chat());
  assert.equal(await lookups(), 2);
});

test('large repeats count by their size', async () => {
  const acme = await weir.account();
  await job(acme, 'large', MIB);
  const before = (await weir.actor.counts()).commands;
  const served = await flood(() => job(acme, 'large', MIB));
  const asked = (await weir.actor.counts()).commands - before;
  assert.deepEqual(Object.keys(tally(served)), ['200']);
  assert.ok(asked <= BURST / 16 + CONNECTIONS, `${asked} reads`);
  assert.equal(forwarded(weir, acme).length, 1);
  assert.equal((await job(acme, 'next')).status, 200);
});

test('a large repeat that the actor has read counts even if it is then refused', async (t) => {
  const acme = await weir.account();
  const repeat = () => job(acme, 'large', MIB);
  const [edge] = weir.edges;
  // As it is kept, in base64, a MiB counts as 22 calls. The first request and 22 repeats leave room for one more.
  for (let sent = 0; sent < 23; sent++) assert.equal((await repeat()).status, 200);
  const before = (await edge.lookups()).length;
  await edge.link.hang();
  t.after(() => edge.link.heal());
  const underWay = times(6, repeat);
  await until(async () => (await edge.lookups()).slice(before).filter(({ name }) => name === acme.id).length === 6);
  await edge.link.heal();
  assert.deepEqual(tally(await underWay), { 200: 1, 429: 5 });
  // Long enough to make up for the one that was served, and not for the other five.
  await pass(1000);
  assert.ok(isThrottled(await repeat()));
  await pass(200);
  assert.equal((await repeat()).status, 200);
});

test('large lists count by their size, and the wait that they are told is long enough', async () => {
  const acme = await weir.account();
  await times(10, () => acme.post('/v1/sessions', { metadata: { a: 'x'.repeat(65_000) } }));
  const served = await flood(() => acme.get('/v1/sessions'), 20);
  assert.ok(served.length > 40 && served.length <= BURST / 8, `${served.length}`);
  const reply = await acme.get('/v1/sessions');
  await pass(Number(reply.headers.get('retry-after-ms')));
  assert.equal((await acme.get('/v1/auth/limits')).status, 200);
});

test('session creates that are much work to parse have a rate, and small ones go on', async () => {
  const acme = await weir.account();
  const deep = `{"metadata":${'['.repeat(31)}"${'x'.repeat(250_000)}"${']'.repeat(31)}}`;
  const served = await flood(() => acme.post('/v1/sessions', deep), 1);
  assert.deepEqual(tally(served), { 400: 16 });
  assert.equal((await acme.post('/v1/sessions', { metadata: { small: true } })).status, 201);
  await pass(Number((await acme.post('/v1/sessions', deep)).headers.get('retry-after-ms')));
  assert.equal((await acme.post('/v1/sessions', deep)).status, 400);
});

for (const count of [35, 500]) {
  test(`${count} refusals in a burst are counted as ${count}`, async () => {
    const acme = await weir.account({ limits: { daily: 1 } });
    await acme.chat();
    const replies = await times(count, () => acme.chat());
    assert.deepEqual(new Set(replies.map(({ error }) => error.limit)), new Set(['daily']));
    const counts = async () => (await weir.admin.get(`/accounts/${acme.id}/refusals`)).data.map((run) => run.count);
    await until(async () => (await counts())[0] >= count);
    assert.deepEqual(await counts(), [count]);
  });
}

test('an overloaded actor gets fewer calls, and work again once it has recovered', async (t) => {
  const acme = await weir.account();
  await weir.edges[0].link.fail(OVERLOADED);
  t.after(() => weir.edges[0].link.heal());
  const before = (await weir.edges[0].lookups()).length;
  for (let sent = 0; sent < 50; sent++) {
    assertError(await acme.chat(), 503, 'limiter_unavailable');
    await pass(100);
  }
  const calls = (await weir.edges[0].lookups()).length - before;
  assert.ok(calls <= 10, `${calls} calls in 5 s`);
  await weir.edges[0].link.heal();
  await pass(1001);
  assert.equal((await acme.chat()).status, 200);
});

for (const [name, fault] of Object.entries({ overloaded: ['fail', OVERLOADED], silent: ['hang'] })) {
  test(`failing open, a suspended account that floods its actor until it is ${name} gets nothing through`, async (t) => {
    const [suspended, honest] = await times(2, () => open.account());
    await open.admin.put(`/accounts/${suspended.id}`, { suspended: true });
    await open.actor[fault[0]](fault[1]);
    t.after(() => open.actor.heal());
    // The second edge has never heard of the suspension.
    for (const edge of open.edges) {
      assert.deepEqual(tally(await times(120, () => suspended.via(edge).chat())), { 503: 120 });
    }
    assert.deepEqual(forwarded(open, suspended), []);
    await open.actor.fail();
    assert.equal((await honest.chat()).status, 200);
  });
}
