// A credential that is refused shows in the log, in an alert and in the upstream's state, whatever kind that is.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { startOrigin, startWeir, until } from '../support/index.js';
import { read } from '../support/manual.js';
import { answering, assertRefused } from '../support/metering.js';
import { failing, fine } from '../support/rigs/upstreams.js';

const BARE = 'version = 1\nplans.free.min_deposit = 0\nroutes.text.match = "POST /v1/chat/completions"\n';
const CASES = [
  ['an upstream behind a plain origin', 'gpu', read('examples/shared-gpu/policy.toml')],
  ['one with no actor', 'gpu', `${BARE}routes.text.upstream = "gpu"\nupstreams.gpu = {}`],
  ['a plain origin', 'origin', BARE],
];

for (const [kind, name, policy] of CASES) {
  test(kind, async (t) => {
    const receiver = await startOrigin(answering({}), { t });
    const weir = await startWeir({
      t,
      policy: `${policy}\n[alerts]\nurl = "${receiver.url}"`,
      origin: failing(401),
      env: { WEIR_ORIGIN_TOKEN: 'origin-token', WEIR_ALERT_SECRET: `whsec_${randomBytes(32).toString('base64')}` },
    });
    const acme = await weir.account();
    const stateIs = (state) => async () => (await weir.admin.get(`/upstreams/${name}`)).credentials[0].state === state;
    const reply = await acme.chat();
    assertRefused(reply, 502, 'origin_error');
    assert.match((await weir.errorOf(reply)).message, new RegExp(`the upstream ${name} refused`));
    await until(stateIs('refused'));
    await receiver.received(1);
    const { type, data } = receiver.requests[0].json;
    assert.deepEqual([type, data.upstream], ['upstream.credential_refused', name]);

    weir.origin.handler = fine;
    assert.equal((await acme.chat()).status, 200);
    await until(stateIs('ok'));
  });
}
