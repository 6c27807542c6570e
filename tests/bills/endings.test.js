// What a reply costs by how it ends: finished, broken off or refused.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, test } from 'node:test';
import { event } from '../../cli/demo/http.js';
import { startWeir, until } from '../support/index.js';
import { DONE, SSE, answering, beginning, booked, chatUsage, dripping, textEvent } from '../support/metering.js';
import { readToEnd, readUntil, standing } from '../support/metering.js';
import { CHAT } from '../support/rigs/bills.js';
import { GEMINI, MESSAGES, RESPONSES, billOf, dearPolicy, messageEvents, streaming } from '../support/rigs/dear.js';

const MODELS = `
strict = { price = { input = 1000, output = 2000, request = 0.5 }, free_refusals = ["Bio"] }
patient = { price = { output = 2000 }, hang_up = "finish" }`;
const provider = await startWeir({ policy: dearPolicy('third_party = true', MODELS), driver: true });
// With no credential to hide and no chunk to drop, its streams are piped.
const own = await startWeir({ policy: dearPolicy('', MODELS), driver: true });
beforeEach(() => [provider, own].forEach(({ origin }) => origin.reset()));

const STREAM = { stream: true, stream_options: { include_usage: true } };
const WORDS = ['one', ' two', ' three'];
const gemini = (text, index) => ({
  candidates: [{ content: { parts: [{ text }] } }],
  usageMetadata: { promptTokenCount: 10, candidatesTokenCount: index + 1 },
});

async function settled(weir, handler, path, fields) {
  weir.origin.handler = handler;
  const acme = await weir.account();
  const reply = await acme.post(path, { model: 'dear', messages: [{ content: 'Hello' }], ...fields });
  assert.equal(reply.status, 200, reply.text);
  await weir.logOf(reply);
  await until(async () => (await standing(acme)).held === 0);
  return { reply, ...(await standing(acme)) };
}

/** The path, a stream's first events, and the least that finishes it. */
const STREAMS = {
  chat: [CHAT, WORDS.map(textEvent), { choices: [{ delta: {}, finish_reason: 'stop' }] }],
  'chat with only [DONE]': [CHAT, WORDS.map(textEvent), DONE],
  'chat with running usage': [
    CHAT,
    WORDS.map((content, index) => ({ choices: [{ delta: { content } }], usage: chatUsage(10, index + 1) })),
    DONE,
  ],
  messages: [
    MESSAGES,
    messageEvents({ content: [{ text: 'one two three' }], usage: { input_tokens: 10 } }).slice(0, -2),
    { type: 'message_delta', delta: { stop_reason: 'end_turn' } },
  ],
  responses: [
    RESPONSES,
    [{ type: 'response.created' }, ...WORDS.map((delta) => ({ type: 'response.output_text.delta', delta }))],
    { type: 'response.incomplete' },
  ],
  gemini: [GEMINI, WORDS.map(gemini), { candidates: [{ finishReason: 'STOP' }] }],
};

for (const [whose, weir] of Object.entries({ "a third party's": provider, "the operator's own": own })) {
  describe(`${whose} stream`, () => {
    for (const [api, [path, first, last]] of Object.entries(STREAMS)) {
      test(`${api}: it is free if it ends cleanly before its finish, and its tokens count`, async () => {
        for (const fields of [STREAM, { stream: true }]) {
          const { reply, spent, tokens, requests } = await settled(weir, streaming(...first), path, fields);
          assert.match(reply.text, /three/);
          assert.deepEqual([spent, tokens > 3, requests], [0, true, 1]);
        }
        assert.ok((await settled(weir, streaming(...first, last), path, STREAM)).spent >= 3 * 2000);
      });
    }

    test('it is charged if it ends after one token over and over, which a caller can ask for', async () => {
      const repeating = (times) => streaming(...[...WORDS, ...Array(times).fill(' a')].map(textEvent));
      assert.equal((await settled(weir, repeating(5), CHAT, STREAM)).spent, 0);
      const cut = await settled(weir, repeating(31), CHAT, STREAM);
      const finished = streaming(...[...WORDS, ...Array(31).fill(' a')].map(textEvent), DONE);
      assert.deepEqual([cut.spent > 0, cut.spent], [true, (await settled(weir, finished, CHAT, STREAM)).spent]);
    });

    test('an error before any output is free, in whichever form it comes', async () => {
      const start = { type: 'message_start', message: { usage: { input_tokens: 10, output_tokens: 4 } } };
      const refusal = { type: 'message_delta', delta: { stop_reason: 'refusal' }, usage: { output_tokens: 0 } };
      for (const [path, ...events] of [
        [MESSAGES, start, { type: 'error', error: { type: 'overloaded_error' } }],
        [MESSAGES, start, refusal, { type: 'message_stop' }],
        [CHAT, { choices: [{ error: { code: 502 }, delta: { content: '' } }] }, DONE],
        [CHAT, { choices: [{ finish_reason: 'error' }] }, DONE],
        [CHAT, 'error: {"code":500,"message":"Context size has been exceeded."}\n\n'],
      ]) {
        assert.equal((await settled(weir, streaming(...events), path, STREAM)).spent, 0, JSON.stringify(events));
      }
    });

    test('the results of a search are output, so an error after them is charged', async () => {
      const search = { type: 'response.output_item.done', item: { type: 'web_search_call' } };
      const failed = { type: 'response.failed', response: { error: { code: 'context_length_exceeded' } } };
      assert.ok((await settled(weir, streaming(search, failed), RESPONSES, STREAM)).spent >= 10_000);
    });

    test('a client that hangs up pays, though the stream then ends unfinished', async () => {
      weir.origin.handler = beginning(WORDS.map(textEvent).join(''));
      const acme = await weir.account();
      const client = new AbortController();
      const body = { model: 'patient', ...STREAM };
      const reply = await acme.via(weir.driver).fetch(CHAT, { body, signal: client.signal });
      await readUntil(reply.body.getReader(), 'three');
      client.abort();
      // The runtime notices that a client has gone only when it next writes to it.
      const [{ reply: sent }] = weir.origin.requests;
      for (let count = 0; count < 40; count++) await sleep(50, sent.write(': ping\n\n'));
      sent.end();
      assert.ok((await booked(weir, acme)).cost >= 3 * 2000);
    });

    test('a client that stops reading until the origin gives up pays', async () => {
      const words = textEvent('one') + `: ${'-'.repeat(1 << 16)}\n\n`;
      let hasGivenUp = false;
      weir.origin.handler = async (_, reply) => {
        reply.writeHead(200, SSE);
        while (reply.write(words) || (await Promise.race([once(reply, 'drain'), sleep(8000)])));
        reply.end();
        hasGivenUp = true;
      };
      const acme = await weir.account();
      const reply = await acme.fetch(CHAT, { body: { model: 'patient', ...STREAM } });
      await until(() => hasGivenUp, 60_000);
      await readToEnd(reply.body.getReader());
      assert.ok((await booked(weir, acme)).cost > 0);
    });
  });
}

test("Ollama's lines, and half a JSON reply, are free too", async () => {
  const lines = WORDS.map((response) => `${JSON.stringify({ response, done: false })}\n`);
  const ndjson = { 'content-type': 'application/x-ndjson' };
  assert.equal((await settled(own, dripping(lines, ndjson), '/api/generate')).spent, 0);
  assert.ok((await settled(own, dripping([...lines, '{"done":true}\n'], ndjson), '/api/generate')).spent > 0);
  const half = dripping(['{"choices":[{"message":{"content":"one two'], { 'content-type': 'application/json' });
  assert.equal((await settled(own, half, CHAT)).spent, 0);
});

test('a reply in no known format, or in one that the caller could have dictated, is charged', async () => {
  const tooDeep = `data: {"type":"x","response":${'['.repeat(200)}${']'.repeat(200)}}\n\n`;
  for (const [path, handler] of [
    [CHAT, streaming(...WORDS.map((token) => ({ token })))],
    [CHAT, dripping(WORDS)],
    ['/generate', streaming(...WORDS.map(textEvent))],
    [CHAT, dripping([textEvent('one'), 'The answer is 42.'], { 'content-type': 'text/plain' })],
    [RESPONSES, streaming(...STREAMS.responses[1], tooDeep)],
    [CHAT, streaming(textEvent('one'), event({ error: { message: 'Filtered' } }))],
  ]) {
    assert.ok((await settled(own, handler, path, STREAM)).spent > 0, path);
  }
});

const refusal = (category, more) => ({
  type: 'message',
  content: [],
  stop_reason: 'refusal',
  stop_details: { type: 'refusal', category, explanation: 'This request was declined.' },
  usage: { input_tokens: 100, output_tokens: 0 },
  ...more,
});
const PARTWAY = { usage: { input_tokens: 100, output_tokens: 5 } };

for (const [what, model, message, cost] of [
  ['in a category that Anthropic does not bill is free', 'dear', refusal('general_harms'), 0],
  ['with no category is free', 'dear', refusal(null), 0],
  ['in a category that Anthropic bills is charged', 'dear', refusal('bio'), 100_000],
  ['in a new category is charged', 'dear', refusal('novel'), 100_000],
  ['after some text is charged', 'dear', refusal('cyber', { content: [{ text: 'one' }], ...PARTWAY }), 110_000],
  ['after output that it does not show is charged', 'dear', refusal('cyber', PARTWAY), 110_000],
  ['that free_refusals lists is free', 'strict', refusal('bio'), 0],
  ['that free_refusals leaves out is charged', 'strict', refusal('general_harms'), 600_000],
]) {
  test(`a refusal ${what}, and its tokens count`, async () => {
    for (const weir of [provider, own]) {
      for (const handler of [answering(message), streaming(...messageEvents(message))]) {
        const bill = await billOf(weir, handler, MESSAGES, { model });
        assert.deepEqual([bill.cost, bill.input, bill.estimated], [cost, 100, false]);
      }
    }
  });
}
