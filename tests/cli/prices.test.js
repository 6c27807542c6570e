// `weir prices`, and the warnings of `weir check` that rest on the same catalogue.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { parse } from 'smol-toml';
import { CATALOGUE, lookUp, PROVIDERS, providerNamed } from '../../cli/prices/catalogue.js';
import { modelEntries } from '../../cli/prices/entries.js';
import { tariffOf } from '../../cli/prices/tariff.js';
import { checkPolicy } from '../../cli/runtime/wasm.js';
import { manifest } from '../../cli/system/npm.js';
import { root } from '../../cli/system/paths.js';
import { finish, folderWith, succeed } from '../support/commands.js';
import { startWeir } from '../support/index.js';
import { answering } from '../support/metering.js';

const WEIR = ['node', join(root, 'cli/weir.js')];
const prices = (provider, ...args) => succeed([...WEIR, 'prices', '--provider', provider, ...args]);
const modelsIn = ({ stdout }) => structuredClone(parse(stdout).models);
const check = (policy) => succeed([...WEIR, 'check'], { cwd: folderWith({ 'policy.toml': policy }) });
const policyFor = (origin, models, route = '') => `version = 1
origin = { ${origin} }
plans.free.min_deposit = 0
[routes.text]
match = ["POST /v1/messages", "POST /v1/chat/completions"]
meter = "llm"
${route}
${models}`;
const ANTHROPIC = 'url = "https://api.anthropic.com", third_party = true';

test('entries are keyed as typed, once each, under the date of the pinned catalogue', async () => {
  const printed = await prices('anthropic', 'Claude-Sonnet-4-5-20250929', 'claude-sonnet-4-5-20250929');
  assert.deepEqual(modelsIn(printed), {
    'Claude-Sonnet-4-5-20250929': {
      price: { input: 3, cached_input: 0.3, cache_write: 3.75, cache_write_1h: 6, output: 15, search: 0.01 },
      long_context: {
        above: 200_000,
        price: { input: 6, cached_input: 0.6, cache_write: 7.5, cache_write_1h: 12, output: 22.5 },
      },
      service_tiers: { default: 1 },
    },
  });
  assert.match(printed.stdout, /^# .*2026-10-15/m);
  assert.equal(CATALOGUE.version, manifest.dependencies[CATALOGUE.name], 'a new version needs its own date');
});

test('a markup is exact in decimal, and leaves the factors of service tiers alone', async () => {
  const { 'gpt-5-mini': mini } = modelsIn(await prices('openai', '--markup', '10', 'gpt-5-mini'));
  assert.deepEqual([mini.price.input, mini.price.cached_input, mini.price.output], [0.275, 0.0275, 2.2]);
  assert.deepEqual([mini.service_tiers.flex, mini.service_tiers.priority], [0.5, 1.8]);
  const { stdout } = await prices('anthropic', '--markup=12.3%', 'claude-haiku-4-5');
  assert.match(stdout, /input = 1\.123, cached_input = 0\.1123, cache_write = 1\.40375,/);
  assert.equal(modelsIn(await prices('groq', 'whisper-large-v3'))['whisper-large-v3'].price.minute, 0.00185);
});

test('a printed price is what a request is charged', async (t) => {
  const usage = { input_tokens: 250_000, cache_read_input_tokens: 1000, output_tokens: 100 };
  const { stdout } = await prices('anthropic', '--markup', '20', 'claude-sonnet-4-5');
  const weir = await startWeir({ t, policy: policyFor('', stdout), origin: answering({ type: 'message', usage }) });
  const acme = await weir.account({ grant: 10 });
  const reply = await acme.post('/v1/messages', { model: 'claude-sonnet-4-5', max_tokens: 100, messages: [] });
  // 1.2 × (250,000 × $6 + 1,000 × $0.60 + 100 × $22.50) for a million
  assert.equal((await weir.logOf(reply)).cost_usd, 1.80342);
});

test('what a policy cannot express is said, in the entry and on stderr', async () => {
  for (const [provider, model, note] of [
    ['perplexity', 'sonar-deep-research', /no price like output_citation_mtok/],
    ['deepseek', 'deepseek-chat', /time of day/],
    ['groq', 'whisper-large-v3', /least charge/],
    ['anthropic', 'claude-haiku-4-5', /batch/],
  ]) {
    const { stdout, stderr } = await prices(provider, model);
    for (const text of [stdout, stderr]) assert.match(text, note);
  }
});

test('a change of price that is still to come is announced, and not yet applied', () => {
  const [before, after] = ['2025-06-01', '2025-07-01'].map((day) =>
    tariffOf(providerNamed('openai'), 'o3', { now: new Date(day) }),
  );
  assert.deepEqual([before.price.input, after.price.input], [10, 2]);
  assert.match(before.notes.join(), /change on 2025-06-10/);
  assert.doesNotMatch(after.notes.join(), /change on 2025/);
});

test('every model of the catalogue gives an entry that loads, or says why it has none', async () => {
  let loaded = 0;
  for (const provider of PROVIDERS) {
    const names = provider.models.map(({ id }) => id).filter((name) => tariffOf(provider, name));
    const priced = names.filter((name) => Object.keys(tariffOf(provider, name).price).length);
    const { ok, message } = await checkPolicy(policyFor('', modelEntries(provider.id, priced, '7.77').toml));
    assert.ok(ok, `${provider.id}: ${message}`);
    loaded += priced.length;
    for (const name of names.filter((own) => !priced.includes(own))) {
      assert.throws(() => modelEntries(provider.id, [name]), /no price like/);
    }
  }
  assert.ok(loaded > 1500, `${loaded}`);
});

test("a model's dated ids are sold too, each at its own price, and forwarded with their dates", async (t) => {
  const entries = (await prices('openai', 'gpt-4o')).stdout + (await prices('anthropic', 'claude-haiku-4-5')).stdout;
  const origin = answering({ usage: { prompt_tokens: 1000, completion_tokens: 100 } });
  const weir = await startWeir({ t, policy: policyFor('', entries), origin });
  const acme = await weir.account({ grant: 10 });
  for (const [model, usd] of [
    ['gpt-4o', 0.0035],
    ['gpt-4o-2024-08-06', 0.0035],
    ['gpt-4o-2024-05-13', 0.0065],
    ['claude-haiku-4-5-20251001', 0.0015],
  ]) {
    assert.equal((await weir.logOf(await acme.chat({ model }))).cost_usd, usd, model);
    assert.equal(weir.origin.requests.at(-1).json.model, model);
  }
  for (const model of ['gpt-4o-2031-01-01', 'gpt-4o-mini', 'claude-haiku-4-5-pro']) {
    assert.equal((await acme.chat({ model })).error.code, 'unknown_model', model);
  }
});

test('dated ids are found in each form that providers give them', () => {
  for (const [provider, model, key] of [
    ['openai', 'gpt-3.5-turbo', 'gpt-3.5-turbo-1106'],
    ['openai', 'gpt-6-sol', 'gpt-6-sol-20*'],
    ['anthropic', 'claude-opus-4-0', 'claude-opus-4-20250514'],
    ['anthropic', 'claude-3-5-haiku-latest', 'claude-3-5-haiku-20*'],
    ['google', 'claude-sonnet-4-5', 'claude-sonnet-4-5@20*'],
    ['mistral', 'mistral-large-latest', 'mistral-large-2512'],
  ]) {
    assert.ok(key in parse(modelEntries(provider, [model]).toml).models, key);
  }
});

test("--all loads for every provider with no warning, and bills each name at the catalogue's price", async () => {
  let compared = 0;
  for (const provider of PROVIDERS) {
    const { toml, notes } = modelEntries(provider.id, 'all');
    const checked = await checkPolicy(policyFor('url = "https://provider.test", third_party = true', toml));
    assert.deepEqual([checked.ok, checked.warnings], [true, []], `${provider.id}: ${checked.message}`);
    const { models } = structuredClone(parse(toml));
    const prefixes = Object.keys(models).filter((key) => key.endsWith('*'));
    prefixes.sort((a, b) => b.length - a.length);
    const entryFor = (name) => models[name] ?? models[prefixes.find((key) => name.startsWith(key.slice(0, -1)))];
    const covered = new Set();
    const spelt = JSON.stringify(provider.models).matchAll(/"(?:id|equals|starts_with|ends_with|contains)":"(.*?)"/g);
    for (const name of [...spelt].flatMap(([, own]) => [own.toLowerCase(), `${own.toLowerCase()}-20260102`])) {
      const listed = tariffOf(provider, name);
      if (!listed || !entryFor(name)) continue;
      assert.deepEqual(entryFor(name).price, listed.price, `${name} at ${provider.id}`);
      covered.add(lookUp(provider, name).model.id);
      compared++;
    }
    for (const { id } of provider.models) assert.ok(covered.has(id) || notes.join().includes(`"${id}"`), id);
  }
  assert.ok(compared > 2500, `${compared}`);
});

test('what is printed for the three large providers passes weir check in silence', async () => {
  for (const [provider, url] of [
    ['anthropic', 'https://api.anthropic.com'],
    ['google', 'https://generativelanguage.googleapis.com'],
    ['openai', 'https://api.openai.com'],
  ]) {
    const { stdout, stderr } = await prices(provider, '--all');
    assert.match(stderr, /^.*\d+ of the \d+ entries.*\n$/);
    assert.equal((await check(policyFor(`url = "${url}", third_party = true`, stdout))).stderr, '');
  }
});

const NOVA = { id: 'nova', match: { starts_with: 'nova' }, prices: { input_mtok: 1, output_mtok: 2 } };
const OLD_NOVA = { id: 'nova-20300102', match: { equals: 'nova-20300102' }, prices: { input_mtok: 9 } };
const catalogueOf = (...models) => JSON.stringify([{ id: 'acme', name: 'Acme', api_pattern: 'acme', models }]);
const pricesFrom = (text, ...args) =>
  finish([...WEIR, 'prices', '--provider=acme', '--catalogue=data.json', ...args], {
    cwd: folderWith(text === undefined ? {} : { 'data.json': text }),
  });

test("--catalogue takes the place of the package's data", async () => {
  const prices = [{ prices: { input_mtok: 7 } }, { constraint: { start_date: '2020-01-01' }, prices: NOVA.prices }];
  const text = catalogueOf(OLD_NOVA, { ...NOVA, prices });
  const usual = { price: { input: 1, output: 2 }, service_tiers: { default: 1 } };
  for (const wanted of ['nova', '--all']) {
    const printed = await pricesFrom(text, wanted);
    assert.match(printed.stdout, /^# Acme's prices in data\.json\.$/m);
    const dated = { ...usual, price: { input: 9 } };
    assert.deepEqual(modelsIn(printed), { nova: usual, 'nova-20*': usual, 'nova-20300102': dated });
  }
});

test('a dated id whose own price cannot be written is not sold under its family', async () => {
  for (const odd of [{ prices: { input_document_kpages: 1 } }, { match: { regex: '^nova-2030\\d{4}$' } }]) {
    const models = modelsIn(await pricesFrom(catalogueOf({ ...OLD_NOVA, ...odd }, NOVA), 'nova'));
    assert.ok('nova' in models && !('nova-20*' in models));
  }
});

test('max_output is written where the catalogue has it', async () => {
  const printed = await pricesFrom(catalogueOf({ ...NOVA, max_output: 64_000 }), 'nova');
  assert.equal(printed.code, 0, printed.stderr);
  assert.equal(modelsIn(printed).nova.max_output, 64_000);
  await check(policyFor('', printed.stdout));
});

test('a bad catalogue is named with its fault, and nothing is printed', async () => {
  const changed = (fields) => catalogueOf({ ...NOVA, ...fields });
  for (const [text, cause] of [
    [undefined, /no such file/i],
    ['<html>', /not JSON/],
    ['{}', /list of providers/],
    ['[null]', /provider 1 has no "id"/],
    ['[{"id": "acme"}]', /acme has no list of "models"/],
    [changed({ id: 7 }), /model 1 of acme has no "id"/],
    [changed({ match: { like: 'nova' } }), /acme's nova: "match" needs/],
    [changed({ match: { regex: '(' } }), /not a regular expression/],
    [changed({ prices: undefined }), /"prices" must be an object/],
    [changed({ prices: { input_mtok: -1 } }), /input_mtok must be a number/],
    [changed({ prices: { input_mtok: 1e20 } }), /a policy cannot take.*input/s],
    [changed({ prices: { cache_read_mtok: 1 } }), /cannot price "nova".*input_mtok/],
    [changed({ prices: [{ constraint: { moon: 'full' }, prices: {} }] }), /constraint.*nova/],
    [changed({ max_output: 'many' }), /max_output must be/],
    [catalogueOf(NOVA, OLD_NOVA), /"nova" also matches "nova-20300102"/],
  ]) {
    const { code, stdout, stderr } = await pricesFrom(text, '--all');
    assert.match(stderr, cause);
    assert.match(stderr, /data\.json/);
    assert.doesNotMatch(stderr, /^\s+at /m);
    assert.deepEqual({ code, stdout }, { code: 1, stdout: '' });
  }
});

test('a mistake is named, and nothing is printed', async () => {
  for (const [args, cause] of [
    [['--provider', 'opnai', 'gpt-5'], /no provider "opnai".*nearest names are openai/],
    [['--provider', 'openai', 'gpt-5', 'gtp-5-mini'], /no model "gtp-5-mini".*nearest names are gpt-5-mini/],
    [['--provider', 'openai', 'gpt-5*'], /not the full name/],
    [['--provider', 'openai'], /at least one model/],
    [['--provider', 'openai', '--all', 'gpt-5'], /either --all or models/],
    [['gpt-5'], /needs --provider/],
    ...['ten', '1e3', '-100', ''].map((bad) => [['--provider=openai', `--markup=${bad}`, 'gpt-5'], /--markup must/]),
  ]) {
    const { code, stdout, stderr } = await finish([...WEIR, 'prices', ...args]);
    assert.match(stderr, cause);
    assert.deepEqual({ code, stdout }, { code: 1, stdout: '' });
  }
});

test("weir check warns where a third party's model is priced below the catalogue, and only there", async () => {
  const { stdout: entry } = await prices('anthropic', 'claude-sonnet-4-5');
  const cheap = entry.replace('output = 15', 'output = 14');
  const spare = 'upstreams.spare.url = "https://api.anthropic.com"\nplans';
  const renamed = '[models.chat]\nprice = { input = 1 }\nupstream = { name = "spare", model = "claude-sonnet-4-5" }';
  for (const [policy, warning] of [
    [policyFor(ANTHROPIC, entry)],
    [policyFor('url = "https://api.anthropic.com"', cheap)],
    [policyFor(ANTHROPIC, '')],
    [policyFor(ANTHROPIC, cheap), /models\."claude-sonnet-4-5" is priced below .*\(output 14 < 15\)/],
    [policyFor('url = "https://proxy.test", third_party = true', cheap), /output 14 < 15/],
    [policyFor(ANTHROPIC, entry.replace('cache_write = 3.75, ', '')), /\(cache_write 3 < 3\.75\)/],
    [policyFor(ANTHROPIC, entry.replace(/^long_context.*/m, '')), /long_context input 3 < 6/],
    [policyFor(ANTHROPIC, '[models."claude-*"]\nprice = { input = 1, output = 5 }'), /"claude-\*".*\d+ more/],
    [policyFor(ANTHROPIC, '', 'price = { input = 1, output = 5 }'), /routes\.text is priced below/],
    [policyFor('', renamed).replace('plans', spare), /models\."chat" .*claude-sonnet-4-5 \(input 1 < 3/],
  ]) {
    const { stderr } = await check(policy);
    if (warning) assert.match(stderr, warning);
    else assert.doesNotMatch(stderr, /catalogue/, policy);
  }
});
