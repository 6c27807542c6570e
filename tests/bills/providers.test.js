// What providers bill beside plain tokens: tools, caches, tiers and fallback models, whole, streamed and in sessions.
import assert from 'node:assert/strict';
import { beforeEach, test } from 'node:test';
import { checkPolicy } from '../../cli/runtime/wasm.js';
import { startWeir, until } from '../support/index.js';
import { answering, assertBetween, assertRefused, booked, dripping, standing } from '../support/metering.js';
import { CHAT, holdFor } from '../support/rigs/bills.js';
import { GEMINI, MESSAGES, RESPONSES, billOf, dearPolicy } from '../support/rigs/dear.js';
import { messageEvents, responseEvents, streaming } from '../support/rigs/dear.js';
import { openSession } from '../support/sessions.js';

const MODELS = `
painter.price = { input = 5, cached_input = 1, image_input = 8, image_output = 40 }
cheap.price = { input = 1, output = 2 }
caching.price = { input = 10, cached_input = 1, cache_write = 20, cache_write_1h = 50, output = 100 }
tiered = { price = { input = 1, output = 2 }, service_tiers = { priority = 2 } }
speedy = { price = { input = 1, output = 2 }, service_tiers = { fast = 6 } }`;
const weir = await startWeir({ policy: dearPolicy('third_party = true', MODELS) });
const own = await startWeir({ policy: dearPolicy('', MODELS) });
beforeEach(() => [weir, own].forEach(({ origin }) => origin.reset()));

/** Each reply must cost the same at a third party and at an origin whose streams are piped. */
async function assertCost(cost, handlers, path, fields) {
  for (const server of [weir, own]) {
    for (const handler of handlers) assert.equal((await billOf(server, handler, path, fields)).cost, cost);
  }
}

const asResponse = (response) => [answering(response), streaming(...responseEvents(response))];
const asMessage = (message, first) => [answering(message), streaming(...messageEvents(message, first))];
const USAGE = { input_tokens: 10, output_tokens: 5 };
const PLAIN = 20_000;

for (const [what, model, first, last, cost] of [
  ['to the cache', 'dear', { input_tokens: 1000 }, { input_tokens: 0, cache_read_input_tokens: 1000 }, 110_000],
  ['in part', 'dear', { input_tokens: 1000 }, { input_tokens: 0, cache_read_input_tokens: 900 }, 200_000],
  ['nowhere', 'dear', { input_tokens: 100 }, { input_tokens: 0, cache_read_input_tokens: 0 }, 110_000],
  [
    'from a write to a read',
    'caching',
    { input_tokens: 1, cache_creation_input_tokens: 100, cache_creation: { ephemeral_1h_input_tokens: 100 } },
    { cache_creation_input_tokens: 0, cache_read_input_tokens: 100 },
    610,
  ],
]) {
  test(`input that a stream's last count moves ${what} is charged once`, async () => {
    const events = messageEvents({ stop_reason: 'end_turn', usage: { ...last, output_tokens: 5 } }, first);
    await assertCost(cost, [streaming(...events)], MESSAGES, { model });
  });
}

test("an image tool's tokens are charged at its model, or else at the request's", async () => {
  const drawn = (image_gen) => asResponse({ usage: USAGE, tool_usage: { image_gen } });
  const tools = (model) => ({ tools: [{ model: 'cheap' }, { model, type: 'image_generation' }] });
  await assertCost(PLAIN + 2000 * 30, drawn({ output_tokens: 2000 }), RESPONSES, tools());
  await assertCost(PLAIN + 2000 * 40, drawn({ output_tokens: 2000 }), RESPONSES, tools('painter'));
  const edit = { input_tokens: 100, input_tokens_details: { image_tokens: 60 }, cached_tokens: 10, output_tokens: 1 };
  await assertCost(PLAIN + 30 * 5 + 10 + 60 * 8 + 40, drawn(edit), RESPONSES, tools('painter'));
});

test('the model that writes an SVG is charged beside the one that renders it', async () => {
  const reply = { data: [{}], usage: USAGE, svg_usage: { model: 'cheap', input_tokens: 100, output_tokens: 50 } };
  await assertCost(PLAIN + 200, [answering(reply)], '/v1/images/generations');
});

const calls = (...actions) => actions.map((type) => ({ type: 'web_search_call', action: { type } }));

test("searches are the response's own count, or else its calls that are not reads of a page", async () => {
  const output = calls('search', 'open_page', 'open_page');
  const counted = (num_requests) => ({ output, usage: USAGE, tool_usage: { web_search: { num_requests } } });
  await assertCost(PLAIN + 10_000, asResponse(counted(1)), RESPONSES);
  await assertCost(PLAIN + 40_000, asResponse(counted(4)), RESPONSES);
  const uncounted = { output: calls('search', 'find_in_page', 'search'), usage: USAGE };
  await assertCost(PLAIN + 20_000, asResponse(uncounted), RESPONSES);
});

test("Cohere's search units are searches", async () => {
  const ranked = answering({ results: [], meta: { billed_units: { search_units: 3 } } });
  await assertCost(30_000, [ranked], '/v2/rerank', { query: 'a word', documents: [] });
  assert.ok((await holdFor(weir, '/v2/rerank', { model: 'dear', max_tokens: 1 })) >= 10_000);
});

test('Gemini 3 bills each distinct query that is not empty', async () => {
  const chunk = (webSearchQueries, finishReason) => ({
    modelVersion: 'gemini-3-pro',
    candidates: [{ finishReason, groundingMetadata: { webSearchQueries } }],
    usageMetadata: { promptTokenCount: 10, candidatesTokenCount: 5 },
  });
  const handlers = [answering(chunk(['a', 'b', 'a'], 'STOP')), streaming(chunk(['a', '']), chunk(['b', 'b'], 'STOP'))];
  await assertCost(PLAIN + 20_000, handlers, GEMINI);
});

test("Ollama's cached input is charged as cached", async () => {
  const last = { done: true, prompt_eval_count: 1000, prompt_eval_cached_count: 800, eval_count: 5 };
  const lines = dripping([{ response: 'Hi', done: false }, last].map((line) => `${JSON.stringify(line)}\n`), {
    'content-type': 'application/x-ndjson',
  });
  await assertCost(290_000, [answering(last), lines], '/api/generate');
});

test("OpenAI's 12-hour cache write is a long one", async () => {
  const details = { cache_write_tokens: 70, cache_write_tokens_details: { ttl_30m_tokens: 30, ttl_12h_tokens: 40 } };
  const cost = 30 * 10 + 30 * 20 + 40 * 50;
  const response = { usage: { input_tokens: 100, input_tokens_details: details, output_tokens: 0 } };
  await assertCost(cost, asResponse(response), RESPONSES, { model: 'caching' });
  const chat = { usage: { prompt_tokens: 100, prompt_tokens_details: details, completion_tokens: 0 } };
  await assertCost(cost, [answering(chat)], CHAT, { model: 'caching' });
});

test("llama.cpp's n_predict is a cap", async () => {
  assertBetween(await holdFor(weir, CHAT, { model: 'cheap', max_tokens: 1, n_predict: 5000 }), 10_000, 10_020);
});

test('a third party is not asked for a tier that the model does not list', async () => {
  const acme = await weir.account();
  weir.origin.handler = answering({ usage: USAGE });
  for (const [path, fields] of [
    [CHAT, { service_tier: 'ultrafast' }],
    [CHAT, { model: 'cheap', models: ['tiered'], service_tier: 'ultrafast' }],
    [MESSAGES, { speed: 'fast' }],
    [MESSAGES, { fallbacks: [{ model: 'cheap', speed: 'fast' }] }],
    ['/converse', { serviceTier: { type: 'reserved' } }],
  ]) {
    assertRefused(await acme.post(path, { model: 'tiered', ...fields }), 400, 'not_meterable');
  }
  assert.equal(weir.origin.requests.length, 0);
  for (const service_tier of ['auto', 'default', 'standard_only', 'flex', 'Priority']) {
    assert.equal((await acme.post(CHAT, { model: 'tiered', service_tier })).status, 200);
  }
  assert.equal((await acme.post(CHAT, { model: 'cheap', service_tier: 'ultrafast' })).status, 200);
});

test('the tier fast is charged under any of its names', async () => {
  const served = asResponse({ usage: USAGE, service_tier: 'priority' });
  await assertCost(120, served, RESPONSES, { model: 'speedy', service_tier: 'fast' });
  await assertCost(120, asMessage({ usage: USAGE }), MESSAGES, { model: 'speedy', speed: 'fast' });
  const converse = answering({ usage: { inputTokens: 10, outputTokens: 5 }, serviceTier: { type: 'priority' } });
  await assertCost(40, [converse], '/converse', { model: 'tiered' });
});

test("a third party's model with no service_tiers gets a warning", async () => {
  const [warning] = (await checkPolicy(dearPolicy('third_party = true', MODELS))).warnings;
  assert.match(warning, /^models\.dear, models\.painter, models\.cheap, models\.caching: with no service_tiers/);
  assert.deepEqual((await checkPolicy(dearPolicy('', MODELS))).warnings, []);
});

const attempt = (type, model, input_tokens, output_tokens) => ({ type, model, input_tokens, output_tokens });
function fellBack(category, declined, more) {
  const handover = { type: 'fallback', from: { model: 'dear' }, to: { model: 'cheap' }, trigger: { category } };
  const iterations = [...declined, attempt('fallback_message', 'cheap', 400, 30)];
  const usage = { input_tokens: 400, output_tokens: 30, iterations };
  return { model: 'cheap', content: [handover, { text: 'Hi' }], stop_reason: 'end_turn', usage, ...more };
}
const FALLBACKS = { fallbacks: [{ model: 'cheap' }] };

for (const [what, message, cost] of [
  ['before any output is free', fellBack('cyber', [attempt('message', 'dear', 50, 0)]), 460],
  ['in a billed category is charged', fellBack('bio', [attempt('message', 'dear', 50, 0)]), 50_460],
  [
    'after a tool call is charged',
    fellBack('cyber', [attempt('message', 'dear', 20, 4), attempt('message', 'dear', 30, 0)]),
    58_460,
  ],
  ['in an earlier turn did not run', fellBack(null, [], { content: [{ text: 'Hi' }] }), 460],
]) {
  test(`Anthropic's fallback is charged at its own model, and a model that declined ${what}`, async () => {
    const events = messageEvents({ ...message, model: 'dear' }, { input_tokens: 10, cache_read_input_tokens: 40 });
    await assertCost(cost, [answering(message), streaming(...events)], MESSAGES, FALLBACKS);
  });
}

test('every attempt is held for, and fallback models that are not named are refused', async () => {
  const body = { model: 'dear', max_tokens: 10, fallbacks: [{ model: 'caching', max_tokens: 1000 }] };
  assertBetween(await holdFor(weir, MESSAGES, body), 2_100_000, 2_130_000);
  assertRefused(await (await weir.account()).post(MESSAGES, { ...body, fallbacks: 'default' }), 400, 'not_meterable');
  const message = answering(fellBack('bio', [attempt('message', 'dear', 50, 0)]));
  assert.equal((await billOf(own, message, MESSAGES, { fallbacks: 'default' })).cost, 50_460);
});

/** The books of a session in which the origin sends these frames. */
async function sessionOf(frames) {
  own.origin.onSocket = () => {};
  const acme = await own.account();
  const { session, socket, origin } = await openSession(own, acme, { model: 'dear' });
  for (const frame of [...frames, { type: 'last' }]) origin.send(JSON.stringify(frame));
  await socket.next('last');
  socket.close();
  const line = await until(() => own.logs.find((line) => line.session === session.id && line.status === 101));
  await until(async () => (await standing(acme)).held === 0);
  return { ...(await booked(own, acme)), estimated: line.estimated ?? false };
}

test('each turn of Responses over a WebSocket is charged once, as reported', async () => {
  const turn = (id, ending, more) => responseEvents({ id, usage: USAGE, ...more }, ending);
  const frames = [
    ...turn('a', 'completed', { output: calls('search'), tool_usage: { image_gen: { output_tokens: 100 } } }),
    { type: 'response.done', response: { id: 'a', usage: USAGE } },
    ...turn('b', 'incomplete').toSpliced(1, 0, { type: 'response.in_progress', response: { id: 'b', usage: USAGE } }),
    ...turn('c', 'failed', { usage: undefined }),
    ...turn('d', 'failed').map((nested) => ({ type: 'response.event', event: nested })),
  ];
  assert.deepEqual(await sessionOf(frames), { input: 30, cached: 0, output: 115, cost: 73_000, estimated: false });
});

test("Gemini Live's usage is charged once, beside its content or inside it", async () => {
  const usageMetadata = { promptTokenCount: 10, responseTokenCount: 5 };
  const serverContent = { modelTurn: { parts: [{ text: 'Hello there' }] }, turnComplete: true };
  const nested = { ...serverContent, usageMetadata };
  const twice = { serverContent: nested, usageMetadata };
  const frames = [{ serverContent, usageMetadata }, { serverContent: nested }, twice];
  assert.equal((await sessionOf(frames)).cost, 3 * PLAIN);
});
