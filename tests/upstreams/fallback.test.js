// When a model's fallback starts, and when it must not.
import assert from 'node:assert/strict';
import { beforeEach, test } from 'node:test';
import { sleep, until } from '../support/index.js';
import { assertRefused } from '../support/metering.js';
import { ask, failing, fine, FINE_COST, startUpstreams } from '../support/rigs/upstreams.js';
import { micros } from '../support/view.js';

const UPSTREAMS = {
  long_actor: 'secrets = ["A"]\nslots = 9',
  long_isolate: 'secrets = ["A"]',
  short_actor: 'secrets = ["A"]\nslots = 9',
  short_isolate: 'secrets = ["A"]',
  capped: 'limits = { rpm = 1 }',
  full: 'slots = 1',
  late: 'slots = 1\nmax_wait = "5m"',
  deserted: 'secrets = ["A"]',
};
const withFallback = (name) => `[models.best_${name}]\nupstream = "${name}"\nfallback = "spare"`;
const weir = await startUpstreams(
  { ...UPSTREAMS, spare: '' },
  { driver: true, more: Object.keys(UPSTREAMS).map(withFallback).join('\n') },
);
const { origin } = weir;
beforeEach(() => origin.reset());

const spentBy = async (account) => micros(1 - (await account.limits()).balance);
const pausing = (seconds) => failing(429, { 'retry-after': String(seconds) });

for (const [length, seconds] of Object.entries({ long: 60, short: 20 })) {
  for (const name of [`${length}_actor`, `${length}_isolate`]) {
    test(`a pause of ${seconds} s sends the next request to its fallback at once (${name})`, async () => {
      const acme = await weir.account();
      weir.script[name] = pausing(seconds);
      assert.equal((await ask(acme, `best_${name}`)).status, 200);
      const second = await ask(acme, `best_${name}`);
      assert.deepEqual([second.status, weir.path()], [200, [name, 'spare', 'spare']]);
      const { model, attempts, upstream, upstream_queued_ms: waited } = await weir.logOf(second);
      assert.deepEqual([model, attempts, upstream, waited], ['spare', 1, 'spare', 0]);
      await until(async () => (await spentBy(acme)) === 2 * FINE_COST);
    });
  }
}

test('so does a cap that is spent, while a model with no fallback is refused', async () => {
  const acme = await weir.account();
  for (let sent = 0; sent < 2; sent++) assert.equal((await ask(acme, 'best_capped')).status, 200);
  assert.deepEqual(weir.path(), ['capped', 'spare']);
  assertRefused(await ask(acme, 'capped'), 429, 'upstream_busy');
});

test('an upstream that is only full is queued for', async () => {
  const acme = await weir.account();
  origin.hold();
  const replies = [ask(acme, 'best_full'), ask(acme, 'best_full')];
  await weir.load('full', { active: 1, queued: 1 });
  origin.release();
  await Promise.all(replies);
  assert.deepEqual(weir.path(), ['full', 'full']);
});

test('a waiter falls back as soon as its upstream is paused', async () => {
  const acme = await weir.account();
  weir.script.late = pausing(60);
  origin.hold();
  const first = ask(acme, 'best_late');
  await origin.received(1);
  const waiter = ask(acme, 'best_late');
  await weir.load('late', { active: 1, queued: 1 });
  origin.release();
  assert.deepEqual([(await first).status, (await waiter).status], [200, 200]);
  assert.deepEqual(weir.path(), ['late', 'spare', 'spare']);
});

test('a failure after the client has left starts no fallback, and is free', async () => {
  const acme = await weir.account();
  const leaving = new AbortController();
  weir.script.deserted = async (request, reply) => {
    leaving.abort();
    await sleep(1000);
    failing(503)(request, reply);
  };
  weir.script.spare = fine;
  await ask(acme.via(weir.driver), 'best_deserted', 'gone', { signal: leaving.signal }).catch(String);
  const line = await until(() => weir.logs.find(({ account, route }) => account === acme.id && route === 'text'));
  assert.deepEqual([line.attempts, line.cost_usd, weir.path()], [1, 0, ['deserted']]);
  await until(async () => (await acme.limits()).held === 0);
  assert.equal(await spentBy(acme), 0);
});
