// `npm start`, `weir dev` and `weir check`, run as commands.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { describe, test } from 'node:test';
import { parseEnv } from 'node:util';
import { filesUnder, root } from '../../cli/system/paths.js';
import { BAD_POLICY, finish, folderWith, policyWith, serving, statusesOf, succeed } from '../support/commands.js';
import { ANSWER, SECRETS, startOrigin, until } from '../support/index.js';

const WEIR = ['node', join(root, 'cli/weir.js')];
const RUNTIMES = { wrangler: [], 'bare workerd': ['--bare'] };

const project = (policy = policyWith(2)) => folderWith({ 'policy.toml': policy });
const dev = (t, cwd, flags, env) => serving([...WEIR, 'dev', ...flags], { t, cwd, env });
const devVars = (cwd) => parseEnv(readFileSync(join(cwd, '.dev.vars'), 'utf8'));

/** Runs the curl line that the launcher printed. */
async function tryPrintedLine({ stdout }) {
  const reply = await succeed(['sh', '-c', /^curl .*/m.exec(stdout)[0]], { env: { no_proxy: '127.0.0.1' } });
  assert.match(reply.stdout, /^HTTP\/1\.1 20[01]/);
  return reply.stdout;
}

function liveProcesses() {
  const lines = execFileSync('ps', ['-A', '-o', 'pid=,ppid=,stat=,comm='], { encoding: 'utf8' }).trim().split('\n');
  const all = lines.map((line) => line.trim().split(/\s+/));
  return all.filter(([, , state]) => !state.startsWith('Z')).map(([pid, parent, , name]) => ({ pid, parent, name }));
}

function descendants(pid, all = liveProcesses()) {
  return all.filter(({ parent }) => parent === String(pid)).flatMap((child) => [child, ...descendants(child.pid, all)]);
}

/** Signals a command, and waits until nothing that it started is left. */
async function endWith(signal, { child, exited }) {
  const started = descendants(child.pid);
  assert.ok(started.some(({ name }) => name.includes('workerd')));
  child.kill(signal);
  const ending = await exited;
  await until(() => !liveProcesses().some(({ pid }) => started.some((ours) => ours.pid === pid)));
  return ending;
}

test('npm start serves policy.toml to the OpenAI SDK, up to the limit, without compiling', async (t) => {
  const weir = await serving(['npm', 'start', '--', '--port', '0'], { t, cwd: root, env: SECRETS });
  assert.ok((await tryPrintedLine(weir)).includes(ANSWER));

  const openai = await weir.demo.openai();
  const ask = () => openai.chat.completions.create({ model: 'demo', messages: [{ role: 'user', content: 'Hello' }] });
  for (let used = 1; used < 30; used++) assert.equal((await ask()).choices[0].message.content, ANSWER);
  await assert.rejects(ask, { status: 429, code: 'rate_limit_exceeded' });

  assert.doesNotMatch(weir.output, /compiling|installing/i);
  await endWith('SIGTERM', weir);
});

for (const preset of filesUnder('presets').filter((file) => file.endsWith('.toml'))) {
  test(`the printed curl line works with ${basename(preset)}`, async (t) => {
    await tryPrintedLine(await dev(t, folderWith(), ['--bare', '--port=0', '--policy', join(root, preset)]));
  });
}

test('the demo works with a UTF-16 policy that has prices, no grant and a moved admin API', async (t) => {
  const policy = `\uFEFF${policyWith(2).replace('limits = ["rpm"]', 'price = { request = 0.5 }')}
    [endpoints]
    admin = "/internal/weir"`;
  const weir = await dev(t, project(Buffer.from(policy, 'utf16le')), ['--bare', '--port=0']);
  await tryPrintedLine(weir);
  assert.ok(weir.stdout.includes(`${weir.url}/internal/weir`));
});

for (const [runtime, flags] of Object.entries(RUNTIMES)) {
  describe(`on ${runtime}`, () => {
    test('several run side by side from one folder, and any signal ends all that each started', async (t) => {
      const cwd = project();
      const [first, second, third] = await Promise.all([1, 2, 3].map(() => dev(t, cwd, flags)));
      assert.equal(new Set([first.url, second.url, third.url]).size, 3);
      assert.deepEqual(await statusesOf(first.demo, 3), [200, 200, 429]);
      assert.equal(await endWith('SIGINT', first), 0);
      assert.deepEqual(await statusesOf(second.demo, 3), [200, 200, 429]);
      assert.equal(await endWith('SIGTERM', second), 0);
      assert.deepEqual(await statusesOf(third.demo, 1), [200]);
      await endWith('SIGKILL', third);
    });

    test('--origin gets the requests, with no demo and with secrets from the environment', async (t) => {
      const origin = await startOrigin(undefined, { t });
      const cwd = project();
      const env = { ...SECRETS, WEIR_ORIGIN_TOKEN: `a$HOME#"b'` };
      const weir = await dev(t, cwd, [...flags, '--port=0', '--origin', origin.url], env);
      const acme = await weir.account(SECRETS.WEIR_ADMIN_TOKEN);
      const reply = await acme.chat();

      assert.equal(reply.status, 200);
      assert.equal(origin.requests[0].headers.authorization, `Bearer ${env.WEIR_ORIGIN_TOKEN}`);
      await until(() => weir.stdout.includes(reply.headers.get('x-request-id')));
      assert.doesNotMatch(weir.stdout, /curl/);
      for (const secret of Object.values(env)) assert.ok(!weir.output.includes(secret));
      assert.ok(!existsSync(join(cwd, '.dev.vars')));
    });
  });
}

test('the same --state brings keys and counts back on either runtime, for one launcher at a time', async (t) => {
  const cwd = project(policyWith(3));
  const flags = ['--port=0', '--state', 'my state'];
  const first = await dev(t, cwd, [...flags, '--bare']);
  assert.deepEqual(await statusesOf(first.demo, 2), [200, 200]);
  const rival = await finish([...WEIR, 'dev', ...flags], { cwd });
  assert.equal(rival.code, 1);
  assert.match(rival.stderr, /another weir is using the state in my state/);
  await endWith('SIGKILL', first);

  const second = await dev(t, cwd, flags);
  assert.equal(second.demo.key, first.demo.key);
  assert.deepEqual(await statusesOf(second.demo, 2), [200, 429]);
});

test('missing secrets are made up once, beside what .dev.vars holds', async (t) => {
  const cwd = project();
  writeFileSync(join(cwd, '.dev.vars'), 'OTHER="kept"');
  await (await dev(t, cwd, ['--bare', '--port=0'])).kill();
  const vars = devVars(cwd);
  assert.equal(vars.OTHER, 'kept');
  assert.match(vars.WEIR_KEY_SECRET, /^[\da-f]{64}$/);
  assert.notEqual(vars.WEIR_KEY_SECRET, vars.WEIR_ADMIN_TOKEN);

  const again = await dev(t, cwd, ['--bare', '--port=0']);
  assert.deepEqual(devVars(cwd), vars);
  assert.deepEqual(await statusesOf(await again.account(vars.WEIR_ADMIN_TOKEN), 1), [200]);
});

test('an edit made while the runtime starts is served', async (t) => {
  const cwd = project();
  const starting = dev(t, cwd, ['--port=0']);
  // It is written once the policy has been read.
  await until(() => existsSync(join(cwd, '.dev.vars')), 60_000);
  writeFileSync(join(cwd, 'policy.toml'), policyWith(3));
  const weir = await starting;
  await until(() => weir.stderr.includes('reloaded the policy'), 60_000);
  assert.deepEqual(await statusesOf(weir.demo, 4), [200, 200, 200, 429]);
});

test('an edited policy is served with the counts kept, and a bad edit changes nothing', async (t) => {
  const cwd = project();
  const weir = await dev(t, cwd, ['--bare', '--port=0']);
  assert.equal(statSync(join(cwd, '.dev.vars')).mode & 0o777, 0o600);
  writeFileSync(join(cwd, 'policy.toml'), BAD_POLICY);
  await until(() => weir.stderr.includes('not reloaded: policy.toml:8:'));
  assert.deepEqual(await statusesOf(weir.demo, 3), [200, 200, 429]);

  writeFileSync(join(cwd, 'policy.toml'), policyWith(3));
  await until(() => weir.stderr.includes('reloaded the policy'));
  assert.deepEqual(await statusesOf(weir.demo, 2), [200, 429]);
});

test('a mistake on the command line is named, with no stack', async (t) => {
  const cwd = folderWith({ 'policy.toml': policyWith(2), 'bad.toml': BAD_POLICY });
  const busy = new URL((await startOrigin(undefined, { t })).url).port;
  const mistakes = [
    [['serve'], /no command "serve"[^]*weir dev/],
    [['dev', '--prot', '1'], /--prot/],
    [['dev', '--port'], /--port/],
    [['dev', '--port', '70000'], /--port must be a number from 0 to 65535, not "70000"/],
    [['dev', '--port', busy], new RegExp(`port ${busy} is in use`)],
    [['dev', '--origin', 'localhost:9000'], /--origin must be a URL/],
    [['dev', '--state', 'bad.toml'], /cannot use bad\.toml as the --state folder/],
    [['dev', '--policy', 'gone.toml'], /^gone\.toml: there is no such file/],
    [['dev', '--policy', 'bad.toml'], /^bad\.toml:8: .*rmp.*rpm/],
    [['check', '.'], /is a folder/],
    [['init', '--preset', 'fair'], /no preset "fair".*fair-use/],
  ];
  for (const [args, cause] of mistakes) {
    const { code, stdout, stderr } = await finish([...WEIR, ...args], { cwd });
    assert.match(stderr, cause);
    assert.doesNotMatch(stderr, /\n\s+at /);
    assert.deepEqual({ code, stdout }, { code: 1, stdout: '' });
  }
});

test('in a checkout, every command runs as npx weir, and has --help', async (t) => {
  const where = { t, cwd: root, env: SECRETS };
  const npx = (...words) => ['npx', '--no', '--', 'weir', ...words];
  const commands = filesUnder('cli/commands').map((file) => basename(file, '.js'));
  assert.ok(commands.length >= 3);
  for (const name of commands) {
    assert.match((await succeed(npx(name, '--help'), where)).stdout, RegExp(`weir ${name} `));
  }
  assert.match((await succeed(npx('check', 'presets/fair-use.toml'), where)).stdout, /free-trial/);
  assert.match((await finish(npx('init'), where)).stderr, /already has policy\.toml/);
  await tryPrintedLine(await serving(npx('dev', '--bare', '--port=0'), where));
});

test('npm run check prints the plans, or the file, line, cause and nearest name', async () => {
  const check = (file, cwd = root) => finish(['npm', 'run', '-s', 'check', '--', file], { cwd });
  const good = await check('fair-use.toml', join(root, 'presets'));
  assert.equal(good.code, 0, good.output);
  assert.match(good.stdout, /free-trial/);

  const file = join(project(BAD_POLICY), 'policy.toml');
  const bad = await check(file);
  assert.equal(bad.code, 1);
  assert.ok(bad.stderr.startsWith(`${file}:8: `), bad.stderr);
  assert.match(bad.stderr, /rmp.*rpm/);
});
