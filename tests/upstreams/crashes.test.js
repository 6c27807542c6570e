// The cap through crashes. Leases take 30 s to end, so these tests run side by side.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { sleep, tally, times, until } from '../support/index.js';
import { SSE, beginning, readToEnd, textEvent } from '../support/metering.js';
import { ask, fine, startUpstreams } from '../support/rigs/upstreams.js';

const start = (t, keys, options) =>
  startUpstreams({ gpu: `${keys}\nmax_wait = "5m"` }, { t, top: 'actor_timeout = "10s"', ...options });

describe('an upstream', { concurrency: true }, () => {
  test('keeps its peak at exactly 8 through kill -9, and 90 requests that try again all succeed', async (t) => {
    const weir = await start(t, 'slots = 8\nlimits = { rpm = 1000 }', { edges: 2 });
    const accounts = await times(30, () => weir.account());
    const send = () => times(90, (index) => ask(accounts[index % 30].via(weir.edges[index % 2]), 'gpu').catch(String));
    weir.script.gpu = (request, reply) => sleep(50).then(() => fine(request, reply));
    weir.origin.hold();
    const cutOff = send();
    await weir.load('gpu', { active: 8, queued: 82 });
    await weir.origin.received(8);
    await weir.restart();
    await cutOff;

    // For all that weir knows, the eight jobs are still running.
    const { active, limits } = await weir.report('gpu');
    assert.deepEqual([active, limits.rpm.used], [8, 8]);
    const again = send();
    await weir.origin.received(16, 90_000);
    weir.origin.release();
    assert.deepEqual(tally(await again), { 200: 90 });
    assert.deepEqual([weir.origin.peak, weir.origin.requests.length], [8, 98]);
    await weir.load('gpu', { active: 0 });
  });

  test('drops the waiters that died with it, and they get their counts back', async (t) => {
    const weir = await start(t, 'slots = 1\nqueue = 10');
    const acme = await weir.account();
    weir.origin.hold();
    const cutOff = [ask(acme, 'gpu').catch(String)];
    await weir.origin.received(1);
    const toldOfWait = async () => (await weir.actor.commands()).filter((text) => text.includes('"waiting"')).length;
    for (let waiters = 1; waiters <= 10; waiters++) {
      cutOff.push(ask(acme, 'gpu').catch(String));
      await until(async () => (await toldOfWait()) === waiters);
    }
    await weir.load('gpu', { active: 1, queued: 10 });
    const counted = async () => (await acme.limits()).usage.limits.rpm.used;
    assert.equal(await counted(), 11);
    await weir.restart();
    await Promise.all(cutOff);

    await weir.load('gpu', { active: 0, queued: 0 }, 45_000);
    await until(async () => (await counted()) === 1);
    weir.origin.release();
    assert.deepEqual([(await ask(acme, 'gpu')).status, weir.origin.requests.length], [200, 2]);
  });

  test('keeps its running jobs and its waiters through restarts of its actor', async (t) => {
    const weir = await start(t, 'slots = 4', { edges: 2 });
    const accounts = await times(4, () => weir.account());
    weir.origin.hold();
    const replies = times(24, (index) => ask(accounts[index % 4].via(weir.edges[index % 2]), 'gpu'));
    for (const queued of [20, 18, 16]) {
      await weir.load('gpu', { active: 4, queued });
      await weir.origin.received(24 - queued);
      await weir.upstreamActor.crash();
      weir.origin.release(2);
    }
    weir.origin.release();
    assert.deepEqual(tally(await replies), { 200: 24 });
    assert.deepEqual([weir.origin.peak, weir.origin.requests.length], [4, 24]);
  });

  test('counts a request once when commands are repeated or their answers lost', async (t) => {
    const weir = await start(t, 'slots = 1\nlimits = { rpm = 1000, tpm = 100_000 }');
    const acme = await weir.account();
    await weir.upstreamActor.repeat({ match: /"acquire"|"settle"/ });
    assert.deepEqual(tally(await times(5, () => ask(acme, 'gpu'))), { 200: 5 });
    await weir.upstreamActor.loseReply({ match: /"poll"/, times: 4 });
    assert.deepEqual(tally(await times(5, () => ask(acme, 'gpu'))), { 200: 5 });
    const { limits } = await weir.load('gpu', { active: 0, queued: 0 });
    assert.deepEqual([limits.rpm.used, limits.tpm.used, weir.origin.peak], [10, 150, 1]);
  });

  test('keeps the slots of a stream and a session, and a waiter, for longer than a lease', async (t) => {
    const weir = await start(t, 'slots = 2', { more: '[sessions]\nupstream = "gpu"' });
    const acme = await weir.account();
    weir.script.gpu = beginning(textEvent('Hello'), SSE);
    const stream = await acme.fetch('/v1/chat/completions', { body: { model: 'gpu', messages: [], stream: true } });
    const socket = await acme.connect('/v1/realtime');
    delete weir.script.gpu;
    const waiter = ask(acme, 'gpu');
    await sleep(33_000);
    await weir.load('gpu', { active: 2, queued: 1 });
    assert.deepEqual([weir.origin.requests.length, socket.ending], [2, undefined]);
    weir.origin.requests[0].reply.end();
    await readToEnd(stream.body.getReader());
    assert.equal((await waiter).status, 200);
    socket.close();
    await weir.load('gpu', { active: 0 });
  });

  test('stops a job whose slot cannot be renewed, before the slot is given away', async (t) => {
    const weir = await start(t, 'slots = 1');
    const acme = await weir.account();
    weir.origin.hold();
    const first = ask(acme, 'gpu');
    await weir.origin.received(1);
    await weir.upstreamActor.fail({ match: /"renew"|"settle"/ });
    const second = ask(acme, 'gpu');
    assert.equal((await first).status, 503);
    await weir.origin.received(2, 30_000);
    await weir.upstreamActor.heal();
    weir.origin.release();
    assert.deepEqual([(await second).status, weir.origin.peak], [200, 1]);
  });
});
