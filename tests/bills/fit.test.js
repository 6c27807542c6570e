// output_cap = "fit": the origin is sent the cap that was reserved, so output cannot overdraw.
import assert from 'node:assert/strict';
import { beforeEach, test } from 'node:test';
import { startWeir, tally, times, until } from '../support/index.js';
import { answering, assertRefused, chatUsage, completion } from '../support/metering.js';
import { CHAT } from '../support/rigs/bills.js';

// Input is free, and $1 buys 1,000 tokens of output.
const policy = (top = '') => `
version = 1
${top}
limits.rpm = { count = "requests", per = "1m" }
limits.otpm = { count = "output_tokens", per = "1m" }
limits.daily_usd = { count = "usd", per = "1d" }
plans.free = { min_deposit = 0, limits = { rpm = 1000, otpm = 1_000_000, daily_usd = 1000 } }
[routes.all]
match = "POST /*"
meter = "llm"
output_cap = "fit"
min_output_tokens = 100
idempotent = true
default_model = "big"
limits = ["rpm", "otpm", "daily_usd"]
[models]
big.price.output = 1000
short = { price.output = 1000, max_output = 4000 }
first = { price.output = 1000, fallback = "short" }`;
const weir = await startWeir({ policy: policy() });
const { origin } = weir;
const usingItsCap = (request, reply) => {
  const { max_completion_tokens: cap = 1, n = 1 } = request.json;
  answering(completion(chatUsage(1, cap * n)))(request, reply);
};
beforeEach(() => {
  origin.reset();
  origin.handler = usingItsCap;
});

const lowered = (reply) => reply.headers.get('x-weir-output-cap');
async function sent(settings, path, body) {
  const reply = await (await weir.account(settings)).post(path, body);
  assert.equal(reply.status, 200, reply.text);
  const { model: _, ...rest } = origin.requests.at(-1).json;
  return [rest, lowered(reply)];
}

const GEMINI = '/v1beta/models/big:generateContent';
for (const [path, body, expected] of [
  [CHAT, {}, { max_completion_tokens: 500 }],
  [CHAT, { max_tokens: 900 }, { max_tokens: 500 }],
  [CHAT, { max_tokens: null, max_completion_tokens: 900 }, { max_tokens: 500, max_completion_tokens: 500 }],
  [CHAT, { n: 3, max_tokens: -1 }, { n: 3, max_tokens: 166 }],
  ['/v1/completions', { prompt: ['a', 'b'] }, { prompt: ['a', 'b'], max_tokens: 250 }],
  ['/v1/responses', { background: true }, { background: true, max_output_tokens: 500 }],
  ['/v1/messages', { max_tokens: 64_000, metadata: { max_tokens: 900 } }, { max_tokens: 500, metadata: { max_tokens: 900 } }],
  [GEMINI, { contents: [] }, { contents: [], generationConfig: { maxOutputTokens: 500 } }],
  [GEMINI, { generationConfig: {} }, { generationConfig: { maxOutputTokens: 500 } }],
  [GEMINI, { generationConfig: null }, { generationConfig: { maxOutputTokens: 500 } }],
  [GEMINI, { generation_config: { max_output_tokens: 900 } }, { generation_config: { max_output_tokens: 500 } }],
  ['/v1beta/interactions', {}, { generation_config: { max_output_tokens: 500 } }],
  ['/api/chat', { options: { seed: 1 } }, { options: { seed: 1, num_predict: 500 } }],
  ['/model/big/converse', { inferenceConfig: { maxTokens: 900 } }, { inferenceConfig: { maxTokens: 500 } }],
]) {
  test(`a balance lowers the cap of ${JSON.stringify(body)} at ${path}`, async () => {
    const [forwarded, header] = await sent({ grant: 0.5 }, path, body);
    assert.deepEqual(forwarded, expected);
    assert.ok(JSON.stringify(expected).includes(`:${header}`), header);
  });
}

test('a cap that is covered goes as it was, and a missing one is the default or the most of its model', async () => {
  const rich = { grant: 100 };
  assert.deepEqual(await sent(rich, CHAT, { max_tokens: 7 }), [{ max_tokens: 7 }, null]);
  assert.deepEqual(await sent(rich, CHAT, {}), [{ max_completion_tokens: 32_000 }, null]);
  assert.deepEqual(await sent(rich, CHAT, { model: 'short' }), [{ max_completion_tokens: 4000 }, null]);
  assert.deepEqual(await sent(rich, '/v1/embeddings', { input: 'a' }), [{ input: 'a' }, null]);
  const limited = { ...rich, limits: { otpm: 700 } };
  assert.deepEqual(await sent(limited, CHAT, {}), [{ max_completion_tokens: 700 }, '700']);
});

test('a cap in a field that the API ignores is also sent in its own', async () => {
  const [forwarded] = await sent({ grant: 1 }, '/v1/responses', { max_tokens: 5 });
  assert.deepEqual(forwarded, { max_tokens: 5, max_output_tokens: 5 });
});

test('a body in which no cap can be set is refused', async () => {
  const acme = await weir.account({ grant: 1 });
  assertRefused(await acme.post('/api/chat', { options: [] }), 422, 'schema_mismatch');
  assertRefused(await acme.post(CHAT, new FormData()), 400, 'invalid_json');
  assert.equal(origin.requests.length, 0);
});

test('what is left of a limit in dollars lowers it, until too little is left', async () => {
  const acme = await weir.account({ grant: 100, limits: { daily_usd: 1 } });
  assert.equal(lowered(await acme.post(CHAT, { max_completion_tokens: 700 })), null);
  assert.equal(lowered(await acme.post(CHAT, { max_completion_tokens: 700 })), '300');
  const refused = await acme.post(CHAT, {});
  assertRefused(refused, 429, 'rate_limit_exceeded');
  assert.equal(refused.error.limit, 'daily_usd');
});

test('it is not lowered under min_output_tokens, or to a thinking budget', async () => {
  const poor = await weir.account({ grant: 0.099 });
  assertRefused(await poor.post(CHAT, {}), 402, 'insufficient_balance');
  assert.equal((await poor.post(CHAT, { max_tokens: 99 })).status, 200);
  const acme = await weir.account({ grant: 0.5 });
  const thinking = (budget) => ({ max_tokens: 900, thinking: { type: 'enabled', budget_tokens: budget } });
  assertRefused(await acme.post('/v1/messages', thinking(500)), 402, 'insufficient_balance');
  const gemini = { generationConfig: { thinkingConfig: { thinkingBudget: 600 } } };
  assertRefused(await acme.post(GEMINI, gemini), 402, 'insufficient_balance');
  assert.equal(lowered(await acme.post('/v1/messages', thinking(499))), '500');
});

test('200 requests at once that each use their whole cap spend the balance and no more', async () => {
  const acme = await weir.account({ grant: 5 });
  const replies = await times(200, () => acme.post(CHAT, { max_completion_tokens: 300 }));
  assert.deepEqual([tally(replies), replies.map(lowered).filter(Boolean)], [{ 200: 17, 402: 183 }, ['200']]);
  await until(async () => (await acme.limits()).held === 0);
  assert.equal((await acme.limits()).balance, 0);
});

test('a fallback keeps within the cap that was reserved, and within its own most', async () => {
  origin.handler = (request, reply) => (request.json.model === 'first' ? answering({}, 503) : usingItsCap)(request, reply);
  assert.deepEqual(await sent({ grant: 0.5 }, CHAT, { model: 'first' }), [{ max_completion_tokens: 500 }, '500']);
  assert.deepEqual(await sent({ grant: 50 }, CHAT, { model: 'first' }), [{ max_completion_tokens: 4000 }, null]);
});

test('an admission that is repeated gives the same cap, and so does a repeated request', async () => {
  const acme = await weir.account({ grant: 0.5 });
  await weir.actor.loseReply({ match: /admit/, times: 1 });
  const post = () => acme.post(CHAT, {}, { headers: { 'idempotency-key': 'once' } });
  assert.deepEqual([lowered(await post()), lowered(await post()), origin.requests.length], ['500', '500', 1]);
});

test('shadow mode changes no cap', async (t) => {
  const shadow = await startWeir({ t, policy: policy('mode = "shadow"'), origin: usingItsCap });
  const reply = await (await shadow.account({ grant: 0.5 })).post(CHAT, { model: 'big' });
  assert.deepEqual([lowered(reply), shadow.origin.requests[0].json], [null, { model: 'big' }]);
});
