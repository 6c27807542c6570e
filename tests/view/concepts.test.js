// Sends the worked request of docs/concepts.md, and checks the page's figures at each step.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { sendJson, startWeir, until } from '../support/index.js';
import { examplesOf, read } from '../support/manual.js';

const PAGE = 'docs/concepts.md';
const text = read(PAGE).replaceAll(/\n +/g, ' ');
const figures = (pattern) => pattern.exec(text).slice(1).map(Number);
const row = (name) => figures(RegExp(`^\\| ${name} \\| (\\d+) \\| (\\d+) \\| \\$([\\d.]+) \\| \\$([\\d.]+) \\|`, 'm'));

test('the worked request reserves, holds and settles as the page says', async (t) => {
  const [input, output] = figures(/reports (\d+) tokens of input and (\d+) of output/);
  const origin = (_, reply) => sendJson(reply, { choices: [], usage: { prompt_tokens: input, completion_tokens: output } });
  const weir = await startWeir({ t, policy: examplesOf(PAGE)[0], origin });
  const acme = await weir.account({ grant: figures(/An account with \$(\d+)/)[0] });
  async function state() {
    const { usage, held, balance } = await acme.limits();
    return [usage.limits.tpm.used, usage.pools.chat.active, held, balance];
  }
  assert.deepEqual(await state(), row('before'));

  weir.origin.hold();
  const reply = acme.post('/v1/chat/completions', JSON.parse(examplesOf(PAGE, 'json')[0]));
  await until(() => weir.origin.held.length);
  assert.deepEqual(await state(), row('admitted'));

  weir.origin.release();
  const { reserved } = await weir.logOf(await reply);
  const estimated = figures(/estimated (\d+) tokens of input, and all (\d+) of output/);
  assert.deepEqual([reserved.input_tokens, reserved.output_tokens], estimated);
  assert.deepEqual(await state(), row('settled'));
});
