// The package `weir-edge`, installed into empty folders, and wrangler on what `weir init` writes.
import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { before, describe, test } from 'node:test';
import { parseEnv } from 'node:util';
import { parse } from 'smol-toml';
import { root } from '../../cli/system/paths.js';
import { claimAnyPort } from '../../cli/system/ports.js';
import {
  BAD_POLICY,
  finish,
  folderWith,
  policyWith,
  serving,
  statusesOf,
  succeed,
  userEnv,
} from '../support/commands.js';
import { startOrigin } from '../support/index.js';
import { read } from '../support/manual.js';

const INSTALL = ['npm', 'install', '--prefer-offline', '--no-audit', '--no-fund'];
const WRANGLER_READY = /Ready on (http:\/\/[\d.:]+)/;
const REAL_URL = 'https://api.acme.test';
const npx = (...words) => ['npx', '--no', '--', ...words];
const textOf = (...path) => readFileSync(join(...path), 'utf8');
const emptyProject = () => folderWith({ 'package.json': '{ "private": true }' });

/** Every program on the PATH but Rust's, which may share a folder with the others. */
function pathWithoutRust() {
  const bin = folderWith();
  const taken = new Set();
  for (const folder of userEnv.PATH.split(delimiter).filter(existsSync)) {
    for (const name of readdirSync(folder)) {
      if (!taken.has(name) && !/^(cargo|rust|wasm-bindgen)/.test(name))
        symlinkSync(join(folder, name), join(bin, name));
      taken.add(name);
    }
  }
  return bin;
}

/** A repository of the files as they are now, committed or not. */
async function snapshotRepository() {
  const cwd = folderWith();
  const { stdout } = await succeed(['git', 'ls-files', '-z', '-co', '--exclude-standard'], { cwd: root });
  for (const file of stdout.split('\0').filter((name) => name && existsSync(join(root, name)))) {
    cpSync(join(root, file), join(cwd, file));
  }
  const git = ['git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
  for (const args of [['init'], ['add', '.'], ['commit', '-m', 'Snapshot']]) await succeed([...git, ...args], { cwd });
  return cwd;
}

async function assertDevLimits(t, where) {
  const weir = await serving(npx('weir', 'dev', '--port', '0'), { t, ...where });
  assert.deepEqual(await statusesOf(weir.demo, 31), [...Array(30).fill(200), 429]);
}

async function assertDeploys(where) {
  const out = folderWith();
  const { stdout, output } = await succeed(npx('wrangler', 'deploy', '--dry-run', '--outdir', out), where);
  assert.match(stdout, /env\.ACCOUNT \(Account\)[^]*env\.DIRECTORY \(Directory\)/);
  const uploaded = (ending) => readdirSync(out).find((name) => name.endsWith(ending));
  assert.ok(uploaded('weir_bg.wasm'));
  assert.equal(textOf(out, uploaded('policy.toml')), textOf(where.cwd, 'policy.toml'));
  return output;
}

function setOrigin({ cwd }) {
  writeFileSync(join(cwd, 'policy.toml'), textOf(cwd, 'policy.toml').replace('https://api.example.com', REAL_URL));
}

async function wranglerDev() {
  const { port } = await claimAnyPort();
  return npx('wrangler', 'dev', '--ip=127.0.0.1', `--port=${port}`, '--inspector-port=0');
}

test('wrangler deploy --dry-run passes in the checkout', () =>
  assertDeploys({ cwd: root, env: { WEIR_ORIGIN_URL: REAL_URL } }));

describe('from the tarball, with no Rust', () => {
  const where = { cwd: emptyProject(), env: { PATH: pathWithoutRust(), WRANGLER_REGISTRY_PATH: folderWith() } };
  const init = (cwd, ...args) =>
    finish([join(where.cwd, 'node_modules/.bin/weir'), 'init', ...args], { ...where, cwd });

  let installing;

  before(async () => {
    assert.equal((await finish(['sh', '-c', 'cargo --version'], where)).code, 127);
    const packed = folderWith();
    await succeed(['npm', 'pack', '--pack-destination', packed], { cwd: root });
    installing = await succeed([...INSTALL, join(packed, readdirSync(packed)[0])], where);
    await succeed(npx('weir', 'init'), where);
  });

  test('the tutorial explains every kind of warning that npm gives on installing it', () => {
    for (const [line, kind] of installing.output.matchAll(/^npm warn (\S+).*/gim)) {
      assert.ok(read('docs/guides/tutorial.md').includes(`\`${kind}\``), line);
    }
  });

  test('weir dev admits requests, and refuses the one over the limit', (t) => assertDevLimits(t, where));

  test("the comments of init's policy name commands and files that the project has", async () => {
    const policy = textOf(where.cwd, 'policy.toml');
    const commands = [...policy.matchAll(/`((?:npm|npx|weir) .*?)`/g)].map(([, command]) => command);
    const pages = policy.match(/\S*docs\/\S+\.md/g);
    assert.ok(commands.length && pages.length);
    for (const command of commands) await succeed(['sh', '-c', command], where);
    for (const page of pages) assert.ok(existsSync(join(where.cwd, page)), page);
    assert.equal(parse(policy).stripe.require_metadata, true);
  });

  test('weir prices works from the package', async () => {
    const { stdout } = await succeed(npx('weir', 'prices', '--provider=openai', 'gpt-5-mini'), where);
    assert.equal(parse(stdout).models['gpt-5-mini'].price.output, 2);
  });

  test('with the example origin, wrangler dev serves, and wrangler deploy stops and says why', async (t) => {
    const weir = await serving(await wranglerDev(), { t, ...where, ready: WRANGLER_READY });
    assert.equal((await weir.demo.get('/v1/limits/tiers')).status, 200);
    const { code, output } = await finish(npx('wrangler', 'deploy', '--dry-run'), where);
    assert.match(output, /\[origin\] still has the example url/);
    assert.equal(code, 1);
  });

  test('with an origin of its own, wrangler deploy --dry-run passes, with every class and no warning', async () => {
    setOrigin(where);
    const output = await assertDeploys(where);
    assert.match(output, /env\.UPSTREAM \(Upstream\)/);
    assert.doesNotMatch(output, /warning/i);
  });

  test('wrangler dev serves the project as it stands, with the secrets that init made', async (t) => {
    const origin = await startOrigin(undefined, { t });
    writeFileSync(join(where.cwd, 'policy.toml'), `${policyWith(2)}\n[origin]\nurl = "${origin.url}"\n`);
    const weir = await serving(await wranglerDev(), { t, ...where, ready: WRANGLER_READY });
    const acme = await weir.account(parseEnv(textOf(where.cwd, '.dev.vars')).WEIR_ADMIN_TOKEN);
    assert.deepEqual(await statusesOf(acme, 3), [200, 200, 429]);
    assert.equal(origin.requests.length, 2);
  });

  test('a bad policy stops weir check, wrangler deploy and wrangler dev', async (t) => {
    writeFileSync(join(where.cwd, 'policy.toml'), BAD_POLICY);
    for (const words of [npx('weir', 'check'), npx('wrangler', 'deploy', '--dry-run'), await wranglerDev()]) {
      const { code, output } = await finish(words, { t, ...where });
      assert.match(output, /policy\.toml:8: .*rmp/);
      assert.equal(code, 1);
    }
  });

  test('the package has its licences, and no development scripts', () => {
    const shipped = readdirSync(join(where.cwd, 'node_modules/weir-edge'));
    for (const name of ['LICENSE', 'LICENSE-APACHE', 'LICENSE-MIT', 'cli']) assert.ok(shipped.includes(name), name);
    for (const name of ['scripts', 'tests', 'src']) assert.ok(!shipped.includes(name), name);
  });

  test("the project that release 1's weir init wrote checks, limits and deploys", async (t) => {
    const old = { ...where, cwd: emptyProject() };
    cpSync(join(root, 'tests/fixtures/release-1-project'), old.cwd, { recursive: true });
    symlinkSync(join(where.cwd, 'node_modules'), join(old.cwd, 'node_modules'));
    assert.match((await succeed(npx('weir', 'check'), old)).stdout, /enterprise/);
    await assertDevLimits(t, old);
    await assertDeploys(old);

    const origin = await startOrigin(undefined, { t });
    const words = [...(await wranglerDev()), `--var=WEIR_ORIGIN_URL:${origin.url}`];
    const weir = await serving(words, { t, ...old, ready: WRANGLER_READY });
    const acme = await weir.account(parseEnv(textOf(old.cwd, '.dev.vars')).WEIR_ADMIN_TOKEN);
    assert.deepEqual(await statusesOf(acme, 31), [...Array(30).fill(200), 429]);
  });

  test('weir init points the policy at the schema, from a project or from a folder within it', async () => {
    const inner = join(where.cwd, 'apps/limiter');
    mkdirSync(inner, { recursive: true });
    const beside = folderWith();
    symlinkSync(join(where.cwd, 'node_modules'), join(beside, 'node_modules'));
    for (const [cwd, ...args] of [[beside], [inner, '--preset', 'sessions']]) {
      assert.equal((await init(cwd, ...args)).code, 0);
      const [, path] = /^#:schema (\..*)\n/.exec(textOf(cwd, 'policy.toml'));
      assert.equal(textOf(cwd, path), textOf(root, 'policy.schema.json'));
    }
  });

  test('a TypeScript project compiles against it, and is told of a wrong argument', async () => {
    const cwd = join(where.cwd, 'typed');
    cpSync(join(root, 'tests/fixtures/typescript-project'), cwd, { recursive: true });
    mkdirSync(join(cwd, 'node_modules'));
    symlinkSync(join(root, 'node_modules/@cloudflare'), join(cwd, 'node_modules/@cloudflare'));
    for (const module of ['preserve', 'nodenext']) {
      await succeed([process.execPath, join(root, 'node_modules/typescript/bin/tsc'), '--module', module], { cwd });
    }
  });

  test('weir init --preset writes that preset, and adds to a .gitignore', async () => {
    const cwd = folderWith({ '.gitignore': 'node_modules\n*.log' });
    assert.equal((await init(cwd, '--preset', 'fair-use')).code, 0);
    const [preset, stripe] = textOf(cwd, 'policy.toml').split(/\n(?=# For Stripe)/);
    assert.equal(preset, textOf(root, 'presets/fair-use.toml'));
    assert.deepEqual(structuredClone(parse(stripe)), { stripe: { require_metadata: true } });
    assert.equal(textOf(cwd, '.gitignore'), 'node_modules\n*.log\n.wrangler\n.dev.vars*\n.weir\ndemo-key.json\n*.jsonl*\n');
  });

  test('weir init overwrites nothing', async () => {
    const cwd = folderWith({ 'wrangler.toml': 'name = "mine"' });
    const { code, stderr } = await init(cwd);
    assert.equal(code, 1);
    assert.match(stderr, /already has wrangler\.toml/);
    assert.deepEqual(readdirSync(cwd), ['wrangler.toml']);
    assert.equal(textOf(cwd, 'wrangler.toml'), 'name = "mine"');
  });
});

test('on a fresh clone, npx weir --help answers without installing or building', async () => {
  const cwd = await snapshotRepository();
  assert.match((await succeed(npx('weir', '--help'), { cwd })).stdout, /^Usage: weir/);
  for (const made of ['node_modules', 'build']) assert.ok(!existsSync(join(cwd, made)), made);
});

test('from a git URL it builds on install, then limits and deploys', async (t) => {
  const where = { cwd: emptyProject(), env: { WEIR_NO_BUILD: undefined, WEIR_FAST_BUILD: undefined } };
  await succeed([...INSTALL, `git+file://${await snapshotRepository()}`], where);
  await succeed(npx('weir', 'init'), where);
  await assertDevLimits(t, where);
  setOrigin(where);
  await assertDeploys(where);
});
