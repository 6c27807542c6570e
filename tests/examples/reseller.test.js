// examples/reseller, with the official SDKs: as it stands, and against providers that fail.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { root } from '../../cli/system/paths.js';
import { serving, succeed } from '../support/commands.js';
import { ANSWER, SECRETS, startOrigin, startWeir, until } from '../support/index.js';
import { answering } from '../support/metering.js';

const POLICY = 'examples/reseller/policy.toml';
const KEYS = ['OPENAI_KEY', 'OPENAI_SPARE_KEY', 'OPENROUTER_KEY', 'ANTHROPIC_KEY', 'GOOGLE_KEY'];
const messages = [{ role: 'user', content: 'Hello' }];

const askOpenAi = async (caller) => (await caller.openai()).chat.completions.create({ model: 'gpt-5-mini', messages });
const askAnthropic = async (caller) =>
  (await caller.anthropic()).messages.create({ model: 'claude-haiku-4-5', max_tokens: 100, messages });
const askGoogle = async (caller) =>
  (await caller.gemini()).models.generateContent({ model: 'gemini-2.5-flash', contents: 'Hello' });
const microsSpent = async (caller) => Math.round((10 - (await caller.limits()).balance) * 1e6);
/** At 20% over the list prices, which are in dollars for a million tokens. */
const marked = (input, inputPrice, output, outputPrice) =>
  Math.ceil(1.2 * (input * inputPrice + output * outputPrice) - 1e-9);

/** weir with a server of its own for each provider. */
async function withProviders(t) {
  const providers = {};
  for (const name of ['openai', 'openrouter', 'anthropic', 'google'])
    providers[name] = await startOrigin(undefined, { t });
  const urls = Object.fromEntries(Object.entries(providers).map(([name, { url }]) => [name, url]));
  const keys = Object.fromEntries(KEYS.map((name) => [name, `secret-${name}`]));
  const env = { ...keys, WEIR_UPSTREAM_URLS: JSON.stringify(urls), WEIR_ORIGIN_URL: undefined };
  const weir = await startWeir({ t, policy: POLICY, env });
  return { weir, acme: await weir.account({ grant: 10 }), ...providers };
}

test('it checks with no warning', async () => {
  assert.equal((await succeed(['node', 'cli/weir.js', 'check', POLICY], { cwd: root })).stderr, '');
});

test('as it stands, one key works in three SDKs, and pays the list prices and 20%', async (t) => {
  const env = { ...SECRETS, ...Object.fromEntries(KEYS.map((name) => [name, ''])) };
  const words = ['node', 'cli/weir.js', 'dev', '--bare', '--port=0', '--policy', POLICY];
  const { demo, stdout } = await serving(words, { t, cwd: root, env });
  assert.equal(stdout.match(/goes to the demo origin/g).length, 4);

  const chat = await askOpenAi(demo);
  const message = await askAnthropic(demo);
  const content = await askGoogle(demo);
  assert.deepEqual([chat.choices[0].message.content, message.content[0].text, content.text], [ANSWER, ANSWER, ANSWER]);
  const due =
    marked(chat.usage.prompt_tokens, 0.25, chat.usage.completion_tokens, 2) +
    marked(message.usage.input_tokens, 1, message.usage.output_tokens, 5) +
    marked(content.usageMetadata.promptTokenCount, 0.3, content.usageMetadata.candidatesTokenCount, 2.5);
  assert.equal(await microsSpent(demo), due);
  assert.equal((await demo.chat({ model: 'gpt-5-pro' })).error.code, 'unknown_model');
});

test('the Responses API is sold whole and streamed, to a client that names no output cap', async (t) => {
  const { acme, openai } = await withProviders(t);
  const { responses } = await acme.openai();
  const whole = await responses.create({ model: 'gpt-5-mini', input: 'Hello' });
  const streamed = await responses.stream({ model: 'gpt-5', input: 'Hello', store: false }).finalResponse();
  assert.deepEqual([whole.output_text, streamed.output[0].content[0].text], [ANSWER, ANSWER]);
  assert.equal(openai.requests.length, 2);
  const due =
    marked(whole.usage.input_tokens, 0.25, whole.usage.output_tokens, 2) +
    marked(streamed.usage.input_tokens, 1.25, streamed.usage.output_tokens, 10);
  await until(async () => (await microsSpent(acme)) === due);
  await assert.rejects(responses.create({ model: 'claude-haiku-4-5', input: 'Hello' }), { code: 'unknown_model' });
  await assert.rejects(responses.retrieve(whole.id), { status: 404 });
});

test('a dated id reaches its provider with its date, and is charged', async (t) => {
  const { acme, openai, anthropic } = await withProviders(t);
  const models = ['gpt-5-mini-2025-08-07', 'claude-haiku-4-5-20251001'];
  const first = await (await acme.openai()).responses.create({ model: models[0], input: 'Hello' });
  const second = await (await acme.anthropic()).messages.create({ model: models[1], max_tokens: 100, messages });
  assert.deepEqual([openai.requests[0].json.model, anthropic.requests[0].json.model], models);
  const due =
    marked(first.usage.input_tokens, 0.25, first.usage.output_tokens, 2) +
    marked(second.usage.input_tokens, 1, second.usage.output_tokens, 5);
  assert.equal(await microsSpent(acme), due);
});

test("each provider gets its own credential in its own header, and never the customer's key", async (t) => {
  const { acme, openai, anthropic, google } = await withProviders(t);
  for (const ask of [askOpenAi, askAnthropic, askGoogle]) await ask(acme);
  const headers = [openai, anthropic, google].map(({ requests }) => requests[0].headers);
  assert.match(headers[0].authorization, /^Bearer secret-OPENAI_/);
  assert.deepEqual(
    [headers[1]['x-api-key'], headers[2]['x-goog-api-key']],
    ['secret-ANTHROPIC_KEY', 'secret-GOOGLE_KEY'],
  );
  assert.ok(!JSON.stringify(headers).includes(acme.key));
});

test('when OpenAI fails, OpenRouter answers by its own name for the model, for one charge', async (t) => {
  const { acme, openai, openrouter } = await withProviders(t);
  openai.handler = answering({ error: { message: 'Down' } }, 503);
  const { usage } = await askOpenAi(acme);
  assert.ok(openai.requests.length > 0);
  assert.deepEqual(
    openrouter.requests.map(({ json }) => json.model),
    ['openai/gpt-5-mini'],
  );
  assert.equal(await microsSpent(acme), marked(usage.prompt_tokens, 0.25, usage.completion_tokens, 2));
});

test('OpenRouter also takes the Responses API when OpenAI fails', async (t) => {
  const { acme, openai, openrouter } = await withProviders(t);
  openai.handler = answering({ error: { message: 'Down' } }, 503);
  const { usage } = await (await acme.openai()).responses.create({ model: 'gpt-5-mini', input: 'Hello' });
  assert.equal(openrouter.requests[0].json.model, 'openai/gpt-5-mini');
  assert.equal(await microsSpent(acme), marked(usage.input_tokens, 0.25, usage.output_tokens, 2));
});

test('a provider whose daily spend is gone is closed to every account, and the others are not', async (t) => {
  const { weir, acme, anthropic } = await withProviders(t);
  // So that the day cannot turn.
  await weir.edges[0].setClock({ isFrozen: true });
  const usage = { input_tokens: 1, output_tokens: 1, server_tool_use: { web_search_requests: 20_000 } };
  anthropic.handler = answering({ type: 'message', content: [], usage });
  const spender = await weir.account({ grant: 500 });
  await askAnthropic(spender);
  await until(async () => (await weir.admin.get('/upstreams/anthropic')).limits.daily_spend.remaining === 0);
  await assert.rejects(
    askAnthropic(acme),
    ({ status, error }) => status === 429 && error.error.code === 'upstream_busy',
  );
  assert.deepEqual([anthropic.requests.length, await microsSpent(acme)], [1, 0]);
  assert.equal((await askGoogle(acme)).text, ANSWER);
});
