// Tokens in realtime sessions, and sessions that would be free by accident.
import assert from 'node:assert/strict';
import { beforeEach, test } from 'node:test';
import { connect, startWeir, until } from '../support/index.js';
import { assertBetween, assertRefused, booked, micros } from '../support/metering.js';
import { createSession, openSession, readSession } from '../support/sessions.js';
import { billingPolicy } from '../support/rigs/bills.js';

const MODELS = `
[models]
voice = { price = { input = 4, cached_input = 1, audio_input = 32, output = 16, audio_output = 64 } }
timed = { price = { minute = 0.6 } }
gift = { price = { minute = 0 } }
unpriced = {}`;
const sessions = (meter) =>
  billingPolicy(`[sessions]\n${meter}\nlimits = ["tpm"]\nmax_duration.default = "10s"${MODELS}`);
const weir = await startWeir({ policy: sessions('meter = "llm"') });
const unmetered = await startWeir({ policy: sessions('') });
beforeEach(() => void (weir.origin.onSocket = () => {}));

const CREATED = JSON.stringify({ type: 'response.created', response: { usage: null } });
const done = (usage) => JSON.stringify({ type: 'response.done', response: { usage } });
const USAGE = {
  input_tokens: 1000,
  output_tokens: 100,
  input_token_details: { audio_tokens: 600, cached_tokens: 300, cached_tokens_details: { audio_tokens: 200 } },
  output_token_details: { text_tokens: 20, audio_tokens: 80 },
};
const COST = 300 * 4 + 300 * 1 + 400 * 32 + 20 * 16 + 80 * 64;
const spent = async (account) => 1e6 - micros((await account.limits()).balance);

async function open(fields, server = weir) {
  const acme = await server.account(fields);
  return { acme, ...(await openSession(server, acme, { model: 'voice' })) };
}

test("each of the origin's usage frames is charged as it comes, once, and counts in token limits", async () => {
  const { acme, session, socket, origin } = await open();
  await weir.actor.repeat({ match: /"used"/, times: 1 });
  socket.send(done(USAGE));
  origin.send(done(USAGE));
  await until(async () => (await spent(acme)) === COST);
  origin.send(Buffer.from(JSON.stringify({ usageMetadata: { promptTokenCount: 10, responseTokenCount: 1 } })));
  await until(async () => (await spent(acme)) === COST + 56);
  assert.equal((await acme.limits()).usage.limits.tpm.used, 1111);
  socket.close();
  await socket.closed();
  assert.equal(socket.frames[0], done(USAGE));
  assert.deepEqual(await booked(weir, acme), { input: 1010, cached: 300, output: 101, cost: COST + 56 });
  assert.equal(micros((await readSession(acme, session)).cost_usd), COST + 56);
});

test('without a meter, tokens are not charged', async () => {
  const acme = await unmetered.account();
  const { socket, origin } = await openSession(unmetered, acme, { model: 'gift' });
  origin.send(done(USAGE));
  await socket.next('response.done');
  socket.close();
  assert.deepEqual(await booked(unmetered, acme), { input: 0, cached: 0, output: 0, cost: 0 });
});

for (const [reason, fields, usage, status] of [
  ['insufficient_balance', {}, { input_tokens: 250_000 }, 402],
  ['rate_limit_exceeded', { limits: { tpm: 1000 } }, USAGE, 429],
]) {
  test(`a session ends with ${reason}, and no other starts`, async () => {
    const { acme, session, socket, origin } = await open(fields);
    origin.send(done(usage));
    assert.equal((await socket.next('session.ended')).reason, reason);
    assert.equal((await readSession(acme, session)).reason, reason);
    assertRefused(await acme.post('/v1/sessions', { model: 'voice' }), status, reason);
  });
}

for (const [how, leave] of Object.entries({
  closes: ({ socket }) => socket.close(),
  'deletes the session': ({ acme, session }) => acme.delete(`/v1/sessions/${session.id}`),
})) {
  test(`a client that ${how} just before the usage is charged it`, async () => {
    const opened = await open();
    opened.origin.send(CREATED);
    await opened.socket.next('response.created');
    await leave(opened);
    await opened.origin.next('response.cancel');
    opened.origin.send(done(USAGE));
    await until(async () => (await spent(opened.acme)) === COST);
    await opened.origin.closed();
  });
}

test('a response that is never reported is estimated', async () => {
  const { acme, session, socket, origin } = await open();
  origin.send(CREATED);
  await socket.next('response.created');
  socket.close();
  const line = await until(() => weir.logs.find((line) => line.session === session.id && line.status === 101));
  const { output, cost } = await booked(weir, acme);
  assertBetween(output, 200, 1000);
  assert.deepEqual([cost, line.estimated, line.tokens], [output * 64, true, output]);
});

test('a turn of the Responses API that fails is charged only for output, and not for the idle time after it', async () => {
  const created = { type: 'response.created', response: { id: 'resp_1', object: 'response' } };
  const delta = { type: 'response.output_text.delta', delta: 'Hello' };
  const failed = { type: 'response.failed', response: { id: 'resp_1', usage: null } };
  const error = { type: 'error', status: 500 };
  const outputOf = async (...frames) => {
    const { session, socket, origin } = await open();
    for (const frame of [created, ...frames]) origin.send(JSON.stringify(frame));
    await socket.next(frames.at(-1).type);
    socket.close();
    return (await until(() => weir.logs.find((line) => line.session === session.id && line.status === 101))).tokens;
  };
  const turns = [[failed], [error], [delta, failed], [delta, error], [error, delta]];
  const [unanswered, refused, ...answered] = await Promise.all(turns.map((frames) => outputOf(...frames)));
  assert.deepEqual([unanswered, refused], [0, 0]);
  // The 2 s for which weir awaits the usage would be 200 tokens. They count only where output came last.
  assertBetween(answered[0], 1, 199);
  assertBetween(answered[1], 1, 199);
  assertBetween(answered[2], 200, 1000);
});

test('a session is refused where it would be free by accident', async () => {
  for (const [server, refused] of [
    [unmetered, ['unpriced', 'voice', 'other', undefined]],
    [weir, ['unpriced', 'other', undefined]],
  ]) {
    const acme = await server.account();
    for (const model of refused) assertRefused(await acme.post('/v1/sessions', { model }), 400, 'unknown_model');
    for (const model of ['timed', 'gift']) assert.equal((await acme.post('/v1/sessions', { model })).status, 201);
  }
});

test("a deployment that the policy names is the session's model, or gives way to it", async () => {
  const acme = await weir.account();
  const sent = () => Object.fromEntries(weir.origin.requests.at(-1).query);
  await acme.connect('/v1/realtime?model=gift&deployment=timed');
  assert.deepEqual([sent(), (await acme.limits()).held], [{ model: 'timed', deployment: 'timed' }, 0.1]);
  await connect(`${(await createSession(acme, { model: 'gift' })).url}&deployment=timed`);
  assert.deepEqual(sent(), { model: 'gift', deployment: 'gift' });
  await acme.connect('/v1/realtime?model=gift&deployment=mine&deployment=timed');
  assert.deepEqual(sent(), { model: 'gift', deployment: 'mine' });
});
