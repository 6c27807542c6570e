// `weir replay`: weir's own log, the forms that logs and CSV come in, and queues on the virtual clock.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { weirWorker } from '../../cli/runtime/worker-files.js';
import { setUpReplay } from '../../cli/set-up.js';
import { linesOf } from '../../cli/system/input.js';
import { folderWith, policyWith } from '../support/commands.js';
import { startWeir, tally, times } from '../support/index.js';
import { command, micros, POLICY, sum } from '../support/view.js';

await setUpReplay();
const HEADER = 'time,account,plan,model,input_tokens,output_tokens,duration_ms';
const at = (seconds) => new Date(Date.UTC(2030, 0, 31, 13, 0, seconds)).toISOString();
const csv = (rows) => [HEADER, ...rows.map(([seconds, ...rest]) => [at(seconds), ...rest].join())].join('\n');

const replay = (log, policy, ...flags) =>
  command(['replay', 'log', ...flags], { cwd: folderWith({ log, 'policy.toml': policy, 'old.toml': policyWith(1) }) });

async function outcomeOf(log, policy, ...flags) {
  const { code, stdout, stderr } = await replay(log, policy, '--json', ...flags);
  assert.equal(code, 0, stderr);
  return JSON.parse(stdout);
}
const counts = ({ requests, admitted, refused }) => [requests, admitted, refused];

test("weir's own log, in any wrapping, gives what weir gave", async (t) => {
  const policy = POLICY.replace('limits = { rpm = 5 }', 'limits = { rpm = 5, tpm = 400, each = 3 }')
    .replace('["rpm", "tpm"]', '["rpm", "tpm", "each"]')
    .replace('[limits]', '[limits]\neach = { count = "requests", per = "10m", by = "user" }');
  const weir = await startWeir({ t, policy });
  const [burst, wordy, shared, pro] = await times(4, (index) => weir.account({ plan: index === 3 ? 'pro' : null }));
  const replies = await times(9, (index) => burst.chat({ max_tokens: 20, user: `u${index}` }));
  for (const cap of [300, 390, 5000, undefined, 20])
    replies.push(await wordy.chat({ max_tokens: cap, user: `u${cap}` }));
  for (const user of 'aaaab') replies.push(await shared.chat({ max_tokens: 20, user }));
  replies.push(
    ...(await times(8, (index) => pro.chat({ stream: index % 2 === 0, max_tokens: 20 }))),
    await pro.post('/v1/videos', {}),
  );
  assert.deepEqual(Object.keys(tally(replies)), ['200', '400', '429']);
  const lines = await Promise.all(replies.map(weir.logOf));
  await weir.logOf(await pro.post('/v1/chat/completions', '{'));

  const outcome = await outcomeOf(weir.output.join('\n'), policy);
  for (const { id } of [burst, wordy, shared, pro]) {
    const own = lines.filter((line) => line.account === id);
    const refused = own.filter((line) => line.verdict === 'refused').length;
    assert.deepEqual(counts(outcome.accounts[id]), [own.length, own.length - refused, refused]);
  }
  assert.equal(
    micros(outcome.revenue_usd),
    sum(lines, (line) => micros(line.cost_usd)),
  );
  assert.match(outcome.notes.join(), /1 line refused for a fault of their own/);

  const texts = lines.map((line) => JSON.stringify(line));
  const each = (wrap) => texts.map(wrap).join('\n');
  const forms = {
    'wrangler tail': each((text) => `POST https://weir.test/v1 - Ok @ 1/31/2030\r\n  \x1b[2m(log)\x1b[0m ${text}\r`),
    'wrangler tail as JSON': each((text) =>
      JSON.stringify({ outcome: 'ok', logs: [{ message: [text], level: 'log' }] }, null, 4),
    ),
    Logpush: gzipSync(each((text) => JSON.stringify({ Outcome: 'ok', Logs: [{ Level: 'log', Message: [text] }] }))),
    'as jq prints it': lines.map((line) => JSON.stringify(line, null, 2)).join('\n'),
    'an indented array': JSON.stringify(lines, null, '\t'),
    'bare CRs': texts.join('\r'),
    'twice and backwards': [...texts, ...texts].reverse().join('\n'),
  };
  for (const [name, log] of Object.entries(forms))
    assert.deepEqual((await outcomeOf(log, policy)).accounts, outcome.accounts, name);

  const generous = await outcomeOf(texts.join('\n'), POLICY.replace('rpm = 5 ', ''));
  assert.deepEqual(counts(generous), [lines.length, lines.length, 0]);
  assert.ok(generous.revenue_usd > outcome.revenue_usd);

  const release1 = lines.map(({ time: _, reserved: __, ...line }) => JSON.stringify(line)).join('\n');
  const bare = await outcomeOf(release1, policy.replace(', each = 3', ''));
  assert.deepEqual([bare.refused_by, /request limits only/.test(bare.notes)], [{ rpm: 4 }, true]);
  assert.match(
    (await replay(`${texts[0]}\n${texts[1].slice(0, -20)}`, policy)).stderr,
    /^log:2: this log line is not whole/,
  );
});

test('pools and fair queues run on the virtual clock', async () => {
  const queued = (tables, route) =>
    `version = 1\n${tables}\n[routes.chat]\nmatch = "POST /chat"\nmeter = "llm"\n${route}\n[plans.free]\nmin_deposit = 0\n`;
  const pooled = `${queued('[pools]\njobs = { max_wait = "100s" }', 'pool = "jobs"')}pools = { jobs = { slots = 1, queue = 3 } }`;
  const jobs = await outcomeOf(csv(Array(5).fill([0, 'a', '', '', 1, 1, 45_000])), pooled);
  assert.deepEqual([...counts(jobs), jobs.wait_p99_ms, jobs.refused_by], [5, 3, 2, 90_000, { jobs: 2 }]);

  const shared = queued('[upstreams.gpu]\nslots = 1\nmax_wait = "31s"', 'upstream = "gpu"');
  const rows = [...Array(40).fill([0, 'hog', '', '', 1, 1, 2000]), [5, 'modest', '', '', 1, 1, 2000]];
  const { accounts, refused_by: causes } = await outcomeOf(csv(rows), shared);
  assert.deepEqual([accounts.modest.admitted, accounts.modest.wait_p99_ms], [1, 1000]);
  assert.deepEqual([accounts.hog.admitted, causes], [15, { upstream_busy: 25 }]);

  const spare = queued('[upstreams.gpu]\nslots = 1\n[upstreams.spare]\nslots = 1', 'upstream = ["gpu", "spare"]');
  const spilled = await outcomeOf(csv(Array(3).fill([0, 'a', '', '', 1, 1, 2000])), spare);
  assert.deepEqual([spilled.admitted, spilled.waited, spilled.wait_max_ms], [3, 1, 2000]);

  const windowed = queued(
    '[limits]\nrpm = { count = "requests", per = "10s" }\n[upstreams.gpu]\nlimits = { rpm = 1 }',
    'upstream = "gpu"',
  );
  const paced = await outcomeOf(csv(Array(3).fill([0, 'a', '', '', 1, 1, 10])), windowed);
  assert.deepEqual([paced.admitted, Math.floor(paced.wait_max_ms / 1000)], [3, 20]);
});

test('--against shows what changes, and for whom', async () => {
  const log = csv([0, 1, 2, 3].map((second) => [second, second ? '__proto__' : 'calm', 'gone', '', 1, 1, 10]));
  const { stdout, stderr } = await replay(log, policyWith(2), '--against', 'old.toml');
  assert.match(stdout, /old\.toml +policy\.toml +change\nadmitted +2 +3 +\+1\nrefused +2 +1 +-1\n {2}by rpm/);
  assert.match(stdout, /\n__proto__ +1 → 2 +2 → 1 .* rpm\n$/);
  assert.match(stderr, /policy\.toml has no plan "gone"/);
  assert.deepEqual(counts((await outcomeOf(log, policyWith(2), '--against', 'old.toml')).against), [4, 2, 2]);
});

test('CSV reads the same however a spreadsheet has saved it', async () => {
  const plain = csv([0, 1, 2, 3, 4, 5, 900].map((second) => [second, 'Café', 'free', 'm', 1200, 30, 1500]));
  const expected = await outcomeOf(plain, POLICY);
  assert.deepEqual([...counts(expected), expected.revenue_usd], [7, 6, 1, 0.774]);
  const dated = (form) => plain.replace(/2030-01-31T13:(\d\d:\d\d)\.000Z/g, form);
  const forms = {
    'UTF-16 with tabs': Buffer.from(`\ufeff${plain.replaceAll(',', '\t').replaceAll('\n', '\r\n')}`, 'utf16le'),
    'Windows, German': Buffer.from(
      dated('31.01.2030 13:$1').replaceAll(',', ';').replaceAll('1200', '1.200').replaceAll('1500', '1500,0'),
      'latin1',
    ),
    'a title and empty rows': `Requests, January\n\n${plain.replace(HEADER, HEADER.toUpperCase().replaceAll('_', ' ')).replaceAll('\n', '\n,,,\n')}`,
    American: dated('1/31/30 1:$1 PM').replaceAll('1200', '"1,200"').replaceAll('free', 'Free'),
    'in words, with a zone': dated('"Thu, 31 Jan 2030 14:$1 +01:00"'),
    'units, and a row of sums': `${plain.replaceAll('1500', '1500 ms')}\nTotal,,,,8400,210,10500`,
    'an accent in two spellings': plain.replace('Café', 'Cafe\u0301'),
    'Unix seconds': plain.replace(/^2030\S+?Z/gm, (time) => Date.parse(time) / 1000),
  };
  for (const [name, log] of Object.entries(forms)) assert.deepEqual(await outcomeOf(log, POLICY), expected, name);

  const faults = [
    [plain.replace(',30,', ',-3,'), /^log:2: output_tokens must be a whole number that is not negative, and is "-3"/],
    [`Title\r\n\r\n${plain.replace(at(2), 'soon').replaceAll('\n', '\r\n')}`, /^log:6: time must be/],
    [dated('01/02/2030 13:$1'), /^log:2: the date 01\/02\/2030 may start with the day or the month; add --times/],
    [plain.replace('duration_ms', 'took'), /^log:1: the header lacks duration_ms/],
    [`${plain}\n"open`, /^log:9: Quote Not Closed/],
    [plain.replace('Café', 'Café\0'), /^log:2: account has a control character: "Café\\u0000"/],
    ['', /there are no requests to replay/],
  ];
  for (const [log, message] of faults) {
    const { code, stderr } = await replay(log, POLICY);
    assert.deepEqual([code, message.test(stderr)], [1, true], stderr);
  }
  assert.equal((await outcomeOf(faults[0][0], POLICY, '--skip-bad')).requests, 6);
  assert.deepEqual(await outcomeOf(faults[2][0], POLICY, '--times', 'dmy'), expected);
});

test('a request goes where the Worker would send it: to the next of a list, or to its fallback', async () => {
  const policy = `version = 1
limits.daily = { count = "requests", per = "1d", window = "fixed" }
plans.free.min_deposit = 0
routes.chat = { match = "POST /v1/chat/completions", meter = "llm" }
upstreams.capped = { url = "https://capped.example", limits = { daily = 1 } }
upstreams.gpu = { url = "https://gpu.example", slots = 1 }
models.listed = { upstream = ["capped", "gpu"], price = { request = 1 } }
models.best = { upstream = "capped", fallback = "small", price = { request = 1 } }
models.small = { upstream = "gpu", price = { request = 0.1 } }`;
  const rows = (model, seconds) => csv(seconds.map((second) => [second, 'acme', '', model, 10, 10, 5000]));
  const listed = await outcomeOf(rows('listed', [0, 1, 2]), policy);
  assert.deepEqual([listed.admitted, listed.waited, listed.wait_max_ms], [3, 1, 4000]);
  const fallen = await outcomeOf(rows('best', [0, 1]), policy);
  assert.deepEqual([fallen.admitted, fallen.revenue_usd], [2, 1.1]);
});

test('a CR LF that is split between two chunks ends one line', async () => {
  const lines = await Array.fromAsync(linesOf(['a\r', '', '\nb\r', 'c\r\n\r', '\n', '\nd']));
  assert.deepEqual(lines.flat(), ['a', 'b', 'c', '', '', 'd']);
});

test('the replay is no part of the Worker', () => {
  const { modules } = weirWorker(POLICY, {});
  assert.deepEqual(
    Object.keys(modules).filter((name) => name.endsWith('.wasm')),
    ['build/weir_bg.wasm'],
  );
  assert.ok(!modules['build/weir.js'].includes('Replay'));
});
