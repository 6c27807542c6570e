// A settle is repeated for as long as its request lives, on a virtual clock.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Client } from '../../worker/client.js';
import { deliver } from '../../worker/rpc-client.js';

const ACTOR_TIMEOUT = 5000;
/** The runtime's, from the hang-up or the end of the reply. */
const BACKGROUND_TIME = 30_000;

globalThis.scheduler = { wait: (millis) => new Promise((resolve) => setTimeout(resolve, millis)) };

const ENDINGS = {
  'a hang-up': (client, connection) => (client.gone(), connection.abort()),
  'a whole reply': (client) => client.replyWith(new Response()),
};
const ACTORS = {
  fails: () => Promise.reject(new Error('down')),
  hangs: () => new Promise(() => {}),
  'is overloaded': () => Promise.reject(Object.assign(new Error('busy'), { overloaded: true })),
};

/** Ends a request, and settles it `delay` later. Gives the times of the attempts, of the errors, and of the end. */
async function settleAfter(t, end, delay, command) {
  t.mock.timers.enable({ apis: ['setTimeout', 'Date'] });
  const seen = { attempts: new Set(), errors: [], doneAt: undefined };
  t.mock.method(console, 'error', (line) => /could not be delivered/.test(line) && seen.errors.push(Date.now()));
  const connection = new AbortController();
  const client = new Client(connection, { waitUntil: (work) => work.then(() => (seen.doneAt = Date.now())) });
  end(client, connection);
  t.mock.timers.tick(delay);
  const actor = { command: () => (seen.attempts.add(Date.now()), command()) };
  deliver(client, { getByName: () => actor }, 'acme', 'settle', ACTOR_TIMEOUT, 0).catch(() => {});
  while (Date.now() < 2 * BACKGROUND_TIME) {
    await new Promise(setImmediate);
    t.mock.timers.tick(10);
  }
  return { ...seen, attempts: [...seen.attempts] };
}

for (const [ending, end] of Object.entries(ENDINGS)) {
  for (const [fault, command] of Object.entries(ACTORS)) {
    test(`25 s after ${ending}, a settle whose actor ${fault} is repeated and logged within the 30 s`, async (t) => {
      const { attempts, errors, doneAt } = await settleAfter(t, end, 25_000, command);
      assert.ok(attempts.length >= 2, `${attempts}`);
      assert.deepEqual(errors, [doneAt]);
      assert.ok(doneAt < BACKGROUND_TIME, `${doneAt}`);
    });
  }
}

test('an actor that comes back 3 s after such a late settle still gets it', async (t) => {
  const command = async () => (Date.now() < 28_000 ? ACTORS.fails() : 'done');
  const { errors, doneAt } = await settleAfter(t, ENDINGS['a hang-up'], 25_000, command);
  assert.deepEqual(errors, []);
  assert.ok(doneAt < BACKGROUND_TIME, `${doneAt}`);
});

test("a long stream's head starts no such clock, and its settle is repeated for 25 s", async (t) => {
  const stream = (client) => Object.assign(client, { isStreamed: true }).replyWith(new Response());
  const { attempts } = await settleAfter(t, stream, 30_000, ACTORS.fails);
  assert.ok(attempts.at(-1) > 50_000 && attempts.at(-1) <= 55_000, `${attempts}`);
});
