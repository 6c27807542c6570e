// The request headers that an upstream does not get.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ask, startUpstreams } from '../support/rigs/upstreams.js';

const BROWSERS = { origin: 'https://app.example', referer: 'https://app.example/chat', 'sec-fetch-site': 'cross-site' };
const ACCOUNTS = { 'anthropic-workspace-id': 'wrkspc_1', 'anthropic-user-profile-id': 'up_1', 'openai-project': 'p' };
const UNKNOWN = { 'anthropic-beta': 'tools', 'x-colour': 'green' };
const ALL = { ...BROWSERS, ...ACCOUNTS, ...UNKNOWN };

const weir = await startUpstreams({
  resold: 'secrets = ["A"]',
  keyless: '',
  trusting: 'secrets = ["A"]\nforward_headers = ["Origin", "anthropic-workspace-id", "cf-connecting-ip", "host"]',
  own: 'third_party = false',
  own_keyed: 'third_party = false\nsecrets = ["A"]',
});
const acme = await weir.account();

async function arriving(upstream, headers) {
  assert.equal((await ask(acme, upstream, 'tag', { headers })).status, 200);
  return weir.origin.requests.at(-1).headers;
}

const PASSING = {
  resold: UNKNOWN,
  keyless: UNKNOWN,
  trusting: { ...UNKNOWN, origin: BROWSERS.origin, 'anthropic-workspace-id': 'wrkspc_1' },
  own: ALL,
  own_keyed: { ...BROWSERS, ...UNKNOWN },
};
for (const [upstream, expected] of Object.entries(PASSING)) {
  test(`the upstream ${upstream} gets ${Object.keys(expected).join(', ')}`, async () => {
    const got = Object.entries(await arriving(upstream, ALL)).filter(([name]) => name in ALL);
    assert.deepEqual(Object.fromEntries(got), expected);
  });
}

test("on Cloudflare, a third party gets a stand-in for the client's address, which the platform would add", async () => {
  const viaCloudflare = { 'cf-ray': '8a1-AMS', 'cf-connecting-ip': '203.0.113.7', 'x-real-ip': '203.0.113.7' };
  const got = await arriving('resold', viaCloudflare);
  assert.deepEqual([got['cf-connecting-ip'], got['x-real-ip']], ['2a06:98c0:3600::103', '2a06:98c0:3600::103']);
  assert.equal((await arriving('trusting', viaCloudflare))['cf-connecting-ip'], '203.0.113.7');
  assert.equal((await arriving('resold', { 'cf-connecting-ip': '203.0.113.7' }))['cf-connecting-ip'], undefined);
});

test('a WebSocket at a path that takes only HTTP gets 426, and reaches no upstream', async () => {
  const before = weir.origin.requests.length;
  const refused = await acme.connect('/v1/chat/completions').catch((error) => error);
  assert.deepEqual([refused.status, refused.json.error.code], [426, 'upgrade_required']);
  assert.equal(weir.origin.requests.length, before);
  assert.equal((await acme.get('/v1/chat/completions')).status, 405);
});
