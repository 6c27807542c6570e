// What the tests of sessions share. Their sessions cost a cent a second, and hold $1 unless they say otherwise.
import assert from 'node:assert/strict';
import { connect } from './socket.js';

/** `rules` are more keys of `[sessions]`, and may be followed by more tables. */
export const sessionPolicy = (rules) => `
version = 1
billing = { signup_grant = 10 }
limits = { creates = { count = "requests", per = "1m", by = "key" } }
plans.free = { min_deposit = 0 }
plans.roomy = { sessions = 4 }

[sessions]
limits = ["creates"]
max_duration = { default = "100s", ceiling = "1h" }
price = { minute = 0.60 }
${rules}`;

export async function createSession(client, fields = {}) {
  const reply = await client.post('/v1/sessions', fields);
  assert.equal(reply.status, 201, reply.text);
  return reply.json;
}

export const readSession = async (client, { id }) => (await client.get(`/v1/sessions/${id}`)).json;

export const originSide = (weir, { id }) =>
  weir.origin.sockets.find(({ request }) => request.headers['x-weir-session'] === id);

/** A connected session, with the client's socket and the origin's. */
export async function openSession(weir, client, fields) {
  const session = await createSession(client, fields);
  const socket = await connect(session.url);
  return { session, socket, origin: originSide(weir, session) };
}

/** The status, headers and JSON with which a WebSocket is refused. */
export const refusalOf = (connecting) =>
  connecting.then(
    () => assert.fail('the WebSocket was accepted'),
    (refusal) => refusal,
  );

/** The account's only session is over, its place is free, and it cost between `least` and `most` seconds. */
export async function assertEnded(client, session, reason, [least, most]) {
  const ended = await readSession(client, session);
  const outcome = reason === 'no_capacity' ? ['failed', null, reason] : ['ended', reason, null];
  assert.deepEqual([ended.status, ended.reason, ended.code], outcome);
  const seconds = ended.duration_seconds;
  assert.ok(seconds >= least && seconds <= most, `charged for ${seconds} s, not ${least} to ${most}`);
  assert.equal(ended.cost_usd, seconds / 100);
  const { balance, held, usage } = await client.limits();
  assert.deepEqual([balance, held, usage.sessions.active], [(1000 - seconds) / 100, 0, 0]);
  return ended;
}

/** Starts a clock, which gives the most whole seconds that can have been charged since. */
export function stopwatch() {
  const started = Date.now();
  return () => Math.ceil((Date.now() - started + 1) / 1000);
}
