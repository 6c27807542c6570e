// What an account does with no request to wake it, on the real clock. `actor.sql` looks at it without a command.
// WEIR_ATTEMPTS=4 follows each alert one attempt further, which takes 45 s more.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { startOrigin, startWeir, times, until } from '../support/index.js';
import { from, newAddress } from '../support/login/issuer.js';
import { answering } from '../support/metering.js';
import { createSession } from '../support/sessions.js';

const ATTEMPTS = Number(process.env.WEIR_ATTEMPTS ?? 3);
const PATIENCE = 60_000 + 5000 * 3 ** (ATTEMPTS - 1);
const INPUT = { model: 'demo', input: 'Hello' };

async function alarming(t, receiver) {
  const policy = `version = 1
${receiver ? `alerts = { url = "${receiver.url}", low_balance = 5 }` : ''}
anonymous = { plan = "guest", routes = ["brief"] }
idempotency.window = "4s"
sessions.token_ttl = "3s"
limits.brief = { count = "requests", per = "3s" }
pools.image = {}
routes.chat = { match = "POST /v1/chat/completions", price = { request = 4 } }
routes.brief = { match = "POST /v1/embeddings", limits = ["brief"], idempotent = true }
routes.image = { match = "POST /v1/images/generations", pool = "image" }
plans.free = { min_deposit = 0, pools.image = { slots = 1, queue = 1 } }
plans.guest = { prepaid = false, limits.brief = 5, pools.image.slots = 0 }
`;
  const entry = 'tests/support/workers/alarming.js';
  return startWeir({ t, policy, entry, env: { WEIR_ALERT_SECRET: 'whsec_c2VjcmV0' } });
}

/** workerd never rings an alarm that is set to the time that is ringing, though only a quick ring can do that. */
const assertNoUnsafeAlarm = (weir) => assert.deepEqual(weir.logs.filter((line) => line.unsafe_alarm).slice(0, 3), []);

const valuesOf = async (weir, account, prefix) =>
  (await weir.actor.sql(account, 'SELECT value FROM records WHERE key GLOB ?', `${prefix}*`)).map(({ value }) => value);

const journalOf = async (weir, account) =>
  (await weir.actor.sql(account, 'SELECT entry FROM journal')).map(({ entry }) => entry).join();

/** Each starts something for an account, and gives a check of whether that has ended. */
const WAITING = {
  async session(weir, acme) {
    await createSession(acme);
    return async () => (await valuesOf(weir, acme.id, 'session/')).join().includes('token_expired');
  },
  async 'held job'(weir, acme) {
    await acme.chat({ hold: true });
    return async () => (await journalOf(weir, acme.id)).includes('"balance":4000000');
  },
  async 'kept reply'(weir, acme) {
    await acme.post('/v1/embeddings', INPUT, { headers: { 'idempotency-key': 'once' } });
    const query = 'SELECT key FROM records WHERE expires < ?';
    const soon = Date.now() + 30_000;
    const isGone = async () => (await weir.actor.sql(acme.id, query, soon)).length === 0;
    assert.equal(await isGone(), false);
    return isGone;
  },
  async guest(weir) {
    const { account } = await weir.logOf(await weir.post('/v1/embeddings', INPUT, from(newAddress())));
    const query = "SELECT name FROM sqlite_master WHERE name = 'records'";
    return async () => (await weir.actor.sql(account, query)).length === 0;
  },
};

describe('idle accounts', { concurrency: true }, () => {
  for (const isKilled of [false, true]) {
    const despite = isKilled ? ', across a kill -9' : '';

    test(`100 alerts all arrive at attempt ${ATTEMPTS}${despite}`, async (t) => {
      const attempts = new Map();
      const receiver = await startOrigin(
        (request, reply) => {
          const { account } = request.json.data;
          attempts.set(account, (attempts.get(account) ?? 0) + 1);
          answering({}, attempts.get(account) < ATTEMPTS ? 500 : 200)(request, reply);
        },
        { t },
      );
      const weir = await alarming(t, receiver);
      const countAt = (attempt) => [...attempts.values()].filter((count) => count >= attempt).length;
      const accounts = await times(100, () => weir.account({ grant: 8 }));
      for (const acme of accounts) assert.equal((await acme.chat()).status, 200);
      if (isKilled) await until(() => countAt(2) >= 50, PATIENCE).then(() => weir.restart());
      await until(() => countAt(ATTEMPTS) === 100, PATIENCE);
      assertNoUnsafeAlarm(weir);
    });

    test(`sessions, held jobs, kept replies and guests all end${despite}`, async (t) => {
      const weir = await alarming(t);
      weir.origin.handler = (request, reply) =>
        answering({}, 200, request.json.hold ? { 'x-weir-hold': '3' } : {})(request, reply);
      const checks = [];
      for (const [name, start] of Object.entries(WAITING)) {
        for (let count = 0; count < 5; count++) checks.push([name, await start(weir, await weir.account({ grant: 8 }))]);
      }
      if (isKilled) await weir.restart();
      for (const [name, hasEnded] of checks) await until(hasEnded, PATIENCE).catch(() => assert.fail(name));
      assertNoUnsafeAlarm(weir);
    });
  }

  test('a queue whose edges were killed is cleared', async (t) => {
    const weir = await alarming(t);
    const acme = await weir.account({ grant: 8 });
    weir.origin.hold();
    times(2, () => acme.post('/v1/images/generations', { prompt: 'A weir' }).catch(() => {}));
    await until(async () => (await journalOf(weir, acme.id)).includes('queued'));
    await weir.restart();
    await until(async () => (await journalOf(weir, acme.id)).includes('lapsed'), PATIENCE);
  });

  test('an alarm that keeps failing is set anew before the runtime gives it up', async (t) => {
    const weir = await alarming(t);
    await weir.restart({ policy: 'version = 0' });
    const ring = async (retryCount) => (await weir.post('/ring', { account: 'acme', retryCount })).json;
    assert.deepEqual(await ring(4), { status: 'rejected', alarm: null });
    const before = Date.now();
    const { status, alarm } = await ring(5);
    assert.equal(status, 'fulfilled');
    assert.ok(alarm >= before + 300_000 && alarm <= Date.now() + 300_000, `${alarm - before}`);
  });
});
