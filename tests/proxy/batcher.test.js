// Which commands an isolate sends to an actor together, and in what order.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Batcher } from '../../worker/batcher.js';

const ORDINARY = { isVital: false };

function newBatcher(t) {
  t.mock.timers.enable({ apis: ['setTimeout', 'Date'] });
  const actor = {
    calls: [],
    async command(text) {
      actor.calls.push(text);
      if (actor.isDown) throw Object.assign(new Error('down'), { overloaded: true });
      return text.toUpperCase();
    },
  };
  return { batcher: new Batcher({ getByName: () => actor }, 'acme'), actor };
}

/** A batcher in quick traffic: an admit has come while a settle was under way. */
async function quickBatcher(t) {
  const { batcher, actor } = newBatcher(t);
  await Promise.all([batcher.sendUnhurried('settle'), batcher.sendBatched('admit', ORDINARY)]);
  assert.deepEqual(actor.calls.splice(0), ['settle', 'admit']);
  return { batcher, actor };
}

test('in quick traffic a settle goes with the next admit, before it', async (t) => {
  const { batcher, actor } = await quickBatcher(t);
  const sent = [batcher.sendUnhurried('settle'), batcher.sendBatched('admit', ORDINARY)];
  assert.deepEqual(await Promise.all(sent), ['SETTLE', 'ADMIT']);
  assert.deepEqual(actor.calls, ['settle\nadmit']);
});

test('one that finds no company goes after 5 ms, and the next does not wait', async (t) => {
  const { batcher, actor } = await quickBatcher(t);
  const first = batcher.sendUnhurried('first');
  t.mock.timers.tick(5);
  assert.deepEqual([await first, await batcher.sendUnhurried('second')], ['FIRST', 'SECOND']);
  assert.deepEqual(actor.calls, ['first', 'second']);
  assert.ok(batcher.isIdle());
});

test('no other command overtakes it, and it never waits on a long poll', async (t) => {
  const { batcher, actor } = await quickBatcher(t);
  await Promise.all([batcher.sendUnhurried('settle'), batcher.sendAlone('poll')]);
  assert.deepEqual(actor.calls, ['settle', 'poll']);
});

test('such a command waits for the answer to the batch, since calls on two stubs have no order', async (t) => {
  const { batcher, actor } = await quickBatcher(t);
  const slow = Promise.withResolvers();
  actor.command = (text) => (actor.calls.push(text), text === 'settle' ? slow.promise : text);
  const sent = [batcher.sendUnhurried('settle'), batcher.sendAlone('read')];
  await new Promise(setImmediate);
  assert.deepEqual(actor.calls, ['settle']);
  slow.resolve('settled');
  assert.deepEqual(await Promise.all(sent), ['settled', 'read']);
});

test('it fails with the call that carries it, so that it is sent again', async (t) => {
  const { batcher, actor } = await quickBatcher(t);
  actor.isDown = true;
  const sent = [batcher.sendUnhurried('settle'), batcher.sendBatched('admit', ORDINARY)];
  await Promise.all(sent.map((answer) => assert.rejects(answer)));
});

/** A batcher that has just had so many commands under way at once. */
async function crowdedBatcher(t, size) {
  const { batcher, actor } = newBatcher(t);
  const sent = Array.from({ length: size }, () => batcher.sendBatched('admit', ORDINARY));
  for (let millis = 0; millis < 20; millis++) t.mock.timers.tick(1);
  await Promise.all(sent);
  actor.calls.length = 0;
  return { batcher, actor };
}

/** How long a command waits on the virtual clock, while another comes in each of the first milliseconds. */
function waitOf(t, { batcher, actor }, { company, isVital = false }) {
  batcher.sendBatched('first', { isVital });
  let waited = 0;
  for (; !actor.calls.length && waited < 100; waited++) {
    if (waited < company) batcher.sendBatched('other', ORDINARY);
    t.mock.timers.tick(1);
  }
  return waited;
}

for (const [title, crowd, traffic, millis] of [
  ['with few under way, a command goes at once', 3, { company: 0 }, 0],
  ['in a crowd, it waits 1 ms if none follows', 4, { company: 0 }, 1],
  ['in a crowd, it waits until there is a lull', 4, { company: 7 }, 8],
  ['in a crowd with no lull, it waits 20 ms', 4, { company: 100 }, 20],
  ['one that may free a slot waits no more than 5 ms', 4, { company: 100, isVital: true }, 5],
]) {
  test(title, async (t) => assert.equal(waitOf(t, await crowdedBatcher(t, crowd), traffic), millis));
}

test('a crowd is forgotten after 100 ms', async (t) => {
  const crowded = await crowdedBatcher(t, 4);
  t.mock.timers.tick(100);
  assert.equal(waitOf(t, crowded, { company: 0 }), 0);
});
