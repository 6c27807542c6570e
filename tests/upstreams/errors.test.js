// Whose fault an upstream's error is, and what follows: the status, failover, health and the log.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { beforeEach, test } from 'node:test';
import { event } from '../../cli/demo/http.js';
import { until } from '../support/index.js';
import { answering, assertRefused, beginning, dripping, readUntil, standing } from '../support/metering.js';
import { FINE_COST, ask, failing, startUpstreams } from '../support/rigs/upstreams.js';

const OPERATORS = {
  key_limit: [failing(403, {}, { message: 'Key limit exceeded (total limit)', code: 403 }), 'refused'],
  spend_cap: [
    failing(429, {}, { type: 'rate_limit_error', details: { error_code: 'enforced_spend_limit_reached' } }),
    'refused',
  ],
  aws_key: [answering({ Message: 'Authentication failed: Please make sure your API Key is valid.' }, 403), 'refused'],
  aws_model: [answering({ Message: 'User: arn:aws:iam::1:user/a is not authorized to perform this' }, 403), 'ok'],
  region: [failing(403, {}, { code: 'unsupported_country_region_territory' }), 'ok'],
};
const PAIRS = [...Object.keys(OPERATORS), 'llama', 'cloud', 'early', 'stalled'];
const ARN = 'arn:aws:bedrock:us-east-1:1:application-inference-profile/abc';
const weir = await startUpstreams(
  {
    ...Object.fromEntries(PAIRS.map((name) => [name, 'secrets = ["KEY"]\nslots = 50'])),
    llama: 'third_party = false\nslots = 50',
    spare: '',
    alone: 'slots = 50',
  },
  {
    more: `
[routes.more]
match = ["POST /v1/responses", "POST /model/{model}/converse", "POST /ai/run/{model}"]
meter = "llm"
limits = ["rpm", "tpm"]
price = { input = 2, output = 10, request = 0.000001 }
[models]
${PAIRS.map((name) => `${name}_first = { upstream = ["${name}", "spare"] }`).join('\n')}
"${ARN}" = { aliases = ["profile"] }
"@cf/meta/llama" = { aliases = ["small"] }
plain = {}`,
  },
);
const { origin, script } = weir;
beforeEach(() => {
  origin.reset();
  for (const name of Object.keys(script)) delete script[name];
});

const spentBy = (account) =>
  until(async () => {
    const { held, spent } = await standing(account);
    return held === 0 && { spent };
  }).then(({ spent }) => spent);

for (const [name, [handler, state]] of Object.entries(OPERATORS)) {
  test(`${name} is the operator's fault: it fails over, then is a free 502, and is logged`, async () => {
    script[name] = handler;
    const [first, second] = [await weir.account(), await weir.account()];
    assert.deepEqual([(await ask(first, `${name}_first`)).status, weir.path()], [200, [name, 'spare']]);
    assert.equal(await spentBy(first), FINE_COST);
    const reply = await ask(second, name);
    assertRefused(reply, 502, 'origin_error');
    assert.doesNotMatch(reply.text, /arn:|limit exceeded|spend_limit/);
    assert.equal(await spentBy(second), 0);
    assert.match((await weir.errorLineOf(reply)).message, new RegExp(`upstream ${name} .*KEY`));
    // What a caller can bring about does not switch the credential off.
    await until(async () => (await weir.report(name)).credentials[0].state === state);
  });
}

const CONTEXT = 'Context size has been exceeded.';
const tooLong = failing(500, {}, { code: 500, message: CONTEXT, type: 'server_error' });

for (const name of ['llama', 'cloud']) {
  test(`${name}: a 500 for a prompt that is too long is a free 400, and is not held against the upstream`, async () => {
    script[name] = tooLong;
    const accounts = [await weir.account(), await weir.account()];
    for (let count = 0; count < 12; count++) {
      const reply = await accounts[count % 2].chat({ model: `${name}_first`, stream: count % 3 === 0 });
      assert.deepEqual([reply.status, reply.error.message], [400, CONTEXT]);
    }
    assert.deepEqual(weir.path(), Array(12).fill(name));
    assert.equal(await spentBy(accounts[0]), 0);
  });
}

test("the SDK sees the plain origin's too, and does not retry it", async () => {
  script.origin = answering({ error: 'the input length exceeds the context length' }, 500);
  const openai = await (await weir.account()).openai({ maxRetries: 2 });
  const asking = openai.chat.completions.create({ model: 'plain', messages: [] });
  await assert.rejects(asking, { status: 400, message: /exceeds the context length/ });
  assert.equal(origin.requests.length, 1);
});

test('a 500 whose body never comes still fails over', async () => {
  script.stalled = (_, reply) => reply.writeHead(500).flushHeaders();
  const reply = await ask(await weir.account(), 'stalled_first');
  assert.deepEqual([reply.status, weir.path()], [200, ['stalled', 'spare']]);
});

const instructions = 'Be brief. '.repeat(5000);
const PREAMBLE = ['response.created', 'response.in_progress'].map((type) => event({ type, response: { instructions } }));
const failed = (code) => event({ type: 'response.failed', response: { error: { code, message: 'No.' } } });
const OVERLOADED = failed('server_is_overloaded');
const ANSWER = [
  event({ type: 'response.output_text.delta', delta: 'Hello' }),
  event({ type: 'response.completed', response: { usage: { input_tokens: 10, output_tokens: 5 } } }),
];
const respond = (account, model) => account.post('/v1/responses', { model, stream: true });

for (const [what, pieces] of Object.entries({
  'response.failed': [...PREAMBLE, OVERLOADED],
  "Anthropic's error": [
    event({ type: 'message_start' }),
    event({ type: 'ping' }),
    event({ type: 'error', error: { type: 'api_error' } }),
  ],
  "a chat's error": [event({ choices: [{ delta: { role: 'assistant' } }] }), event({ error: { code: 502 } })],
  'a clean end': PREAMBLE,
})) {
  test(`${what} after events that carry no output fails over, and the client sees none of them`, async () => {
    const acme = await weir.account();
    script.early = dripping(pieces);
    script.spare = dripping([...PREAMBLE, ...ANSWER]);
    const reply = await respond(acme, 'early_first');
    assert.deepEqual(weir.path(), ['early', 'spare']);
    assert.ok(reply.text === [...PREAMBLE, ...ANSWER].join(''));
    assert.equal(await spentBy(acme), FINE_COST + 1);
    // A success, so that the failures of these tests do not add up.
    script.early = dripping(ANSWER);
    await respond(acme, 'early');
  });
}

test("a failure after output, the caller's own, and one with nowhere else to go are relayed", async () => {
  for (const [model, pieces, isFree] of [
    ['early_first', [...PREAMBLE, ANSWER[0], OVERLOADED], false],
    ['early_first', [...PREAMBLE, failed('invalid_prompt')], true],
    ['alone', [...PREAMBLE, OVERLOADED], true],
  ]) {
    origin.reset();
    const acme = await weir.account();
    script.early = script.alone = dripping(pieces);
    assert.ok((await respond(acme, model)).text === pieces.join(''));
    assert.deepEqual([origin.requests.length, (await spentBy(acme)) === 0], [1, isFree]);
  }
});

for (const model of ['early_first', 'alone']) {
  test(`${model}: events without output reach the client though nothing follows them, and none is lost`, async () => {
    const acme = await weir.account();
    script.early = script.alone = beginning(PREAMBLE.join('') + ANSWER[0].slice(0, 9));
    const reader = (await acme.fetch('/v1/responses', { body: { model, stream: true } })).body.getReader();
    const start = await readUntil(reader, 'in_progress');
    origin.requests[0].reply.end(ANSWER.join('').slice(9));
    assert.ok(start + (await readUntil(reader, '5}}}\n\n')) === [...PREAMBLE, ...ANSWER].join(''));
    assert.equal(await spentBy(acme), FINE_COST + 1);
  });
}

test("an error inside a 200 counts against an upstream's health, unless it is the caller's", async () => {
  const accounts = [await weir.account(), await weir.account()];
  const sendSix = async (pieces) => {
    script.alone = dripping(pieces);
    for (let count = 0; count < 6; count++) await respond(accounts[count % 2], 'alone');
  };
  const state = async () => (await weir.load('alone', { active: 0 })).credentials[0].state;
  await sendSix([failed('invalid_prompt')]);
  assert.equal(await state(), 'ok');
  await sendSix([OVERLOADED]);
  await until(async () => (await state()) !== 'ok');
});

test("a model's slash is sent escaped to Bedrock, from an alias or as the client wrote it", async () => {
  const acme = await weir.account();
  const escaped = ARN.replace('/', '%2F');
  for (const name of ['profile', escaped, encodeURIComponent(ARN)]) {
    const reply = await acme.post(`/model/${name}/converse`, {});
    assert.deepEqual([reply.status, origin.requests.at(-1).url], [200, `/model/${escaped}/converse`]);
    assert.equal((await weir.requestLineOf(reply)).model, ARN);
  }
  assertRefused(await acme.post(`/model/${escaped}x/converse`, {}), 404, 'not_found');
  await acme.post('/ai/run/small', {});
  assert.equal(origin.requests.at(-1).url, '/ai/run/@cf/meta/llama');
});

test("a WebSocket that is refused for the operator's fault fails over too", async (t) => {
  const refusal = JSON.stringify({ error: { code: 'unsupported_country_region_territory' } });
  const refusing = createServer().on('upgrade', (_, socket) => {
    socket.end(`HTTP/1.1 403 Forbidden\r\ncontent-length: ${refusal.length}\r\n\r\n${refusal}`);
  });
  await once(refusing.listen(0, '127.0.0.1'), 'listening');
  const more = `
[upstreams.abroad]
url = "http://127.0.0.1:${refusing.address().port}"
[sessions]
upstream = ["abroad", "near"]`;
  const server = await startUpstreams({ near: '' }, { t, more });
  t.after(() => refusing.close());
  await (await server.account()).connect('/v1/realtime?model=near_or_far');
  assert.deepEqual(server.path(), ['near']);
});
