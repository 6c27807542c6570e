// Serves a policy until it is told to stop.
import { mkdirSync, readdirSync, realpathSync, watchFile, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { DEFAULT_PORT } from '../command-line.js';
import { startDemoOrigin } from '../demo/origin.js';
import { loadPolicy, policyPath, typedPath } from '../policy-file.js';
import { missingUpstreamClass } from '../project/upstream-class.js';
import { projectIn } from '../project/wrangler-config.js';
import { weirWorker } from '../runtime/worker-files.js';
import { startWorkerd } from '../runtime/workerd.js';
import { loadSecrets } from '../secrets.js';
import { tryLock } from '../system/lock.js';
import { claimAnyPort, claimPort } from '../system/ports.js';
import { scratchDir } from '../system/processes.js';
import { progress, UserError, warn } from '../system/report.js';
import { REMEDY, revokeDemoKeys, setUpDemo } from './demo-account.js';
import { destinations } from './destinations.js';
import { loginSecrets } from './login-secrets.js';
import { startWrangler } from './wrangler.js';

/** @typedef {{ policy?: string, origin?: string, port?: number, state?: string, demo?: boolean, bare?: boolean }} Flags */
/** @typedef {Awaited<ReturnType<typeof loadPolicy>>} Policy */
/** @typedef {import('./wrangler.js').Job} Job */
/** @typedef {import('./wrangler.js').Runtime} Runtime */

/** @param {number | undefined} wanted */
async function choosePort(wanted) {
  const claim = wanted === 0 ? undefined : await claimPort(wanted ?? DEFAULT_PORT);
  if (wanted && !claim) throw new UserError(`weir: port ${wanted} is in use. Choose another, or --port 0 for any.`);
  return (claim ?? (await claimAnyPort())).port;
}

/**
 * Two runtimes on one folder would each count on their own, and overwrite each other.
 * @param {string} name as typed
 */
async function claimState(name) {
  const folder = typedPath(name);
  try {
    mkdirSync(folder, { recursive: true });
    // The state holds keys, so git is told to ignore it, whatever its name.
    if (!readdirSync(folder).length) writeFileSync(join(folder, '.gitignore'), '*\n');
  } catch (error) {
    throw new UserError(`weir: cannot use ${name} as the --state folder: ${/** @type {Error} */ (error).message}`);
  }
  if (await tryLock(`state ${realpathSync(folder)}`)) return folder;
  throw new UserError(`weir: another weir is using the state in ${name}. Stop it, or choose another --state.`);
}

/** @param {Job} job */
function startBare({ worker, port, ...rest }) {
  return startWorkerd({ workers: [worker], sockets: { http: { service: worker.name, port } }, online: true, ...rest });
}

/** Hands out one reason at a time to stop waiting. */
function eventQueue() {
  /** @type {Set<'stop' | 'reload'>} */
  const pending = new Set();
  let wake = () => {};
  return {
    /** @param {'stop' | 'reload'} event */
    add(event) {
      pending.add(event);
      wake();
    },
    async next() {
      if (!pending.size) await new Promise((resolve) => (wake = () => resolve(undefined)));
      if (pending.has('stop')) return 'stop';
      pending.clear();
      return 'reload';
    },
  };
}

/**
 * The launcher brings its own bindings, so what the project lacks matters only to a deploy.
 * @param {Policy} policy
 * @param {string} file
 */
function warnOf({ warnings, upstreams }, file) {
  warnings.forEach(warn);
  if (!upstreams.some((upstream) => upstream.has_actor)) return;
  try {
    const missing = missingUpstreamClass(upstreams, projectIn(dirname(file)));
    if (missing) warn(`${missing}\n`);
  } catch (error) {
    warn(/** @type {Error} */ (error).message);
  }
}

/**
 * @param {Flags} flags
 * @param {string} node a Node that can run wrangler
 */
export async function launch(flags, node) {
  const events = eventQueue();
  // Before it is read, so that an edit while the runtime starts is not missed.
  watchFile(policyPath(flags.policy), { interval: 300, persistent: false }, () => events.add('reload'));
  let policy = await loadPolicy(flags.policy);
  const port = await choosePort(flags.port);
  const state = flags.state ? await claimState(flags.state) : scratchDir().path;
  const secrets = await loadSecrets();
  const origin = flags.origin ?? secrets.WEIR_ORIGIN_URL;
  const standIn = { url: origin ?? (await startDemoOrigin()).url, isDemo: !origin };
  let told = '';
  let hasDemo = false;
  async function start() {
    warnOf(policy, policyPath(flags.policy));
    const named = await loadSecrets(policy.upstreams.flatMap((upstream) => upstream.secrets));
    Object.assign(named, await loginSecrets(policy.bytes));
    const { vars, notes, inUse } = destinations(policy.upstreams, { ...named, ...secrets }, standIn);
    // A demo key in --state outlives the run that printed it, so it may reach nothing real without --demo.
    hasDemo = flags.demo || (standIn.isDemo && !(flags.state && inUse.length));
    if (hasDemo && inUse.length) notes.push(`The demo account's requests spend ${inUse.join(', ')} for real.`);
    if (!hasDemo && (await revokeDemoKeys({ policy: policy.bytes, vars, state }))) {
      progress('revoked the demo key, since requests now go beyond the demo origin');
    }
    if (!hasDemo && standIn.isDemo) notes.push(`There is no demo key: it could spend ${inUse.join(', ')}. ${REMEDY}`);
    const job = { worker: weirWorker(policy.bytes, vars), port, state, onLine: console.log };
    const runtime = await (flags.bare ? startBare(job) : startWrangler(job, node));
    if (notes.join('\n') !== told) console.log(`\n${notes.join('\n')}`);
    told = notes.join('\n');
    return runtime;
  }

  /** @type {Runtime} */
  let runtime = await start();
  const url = `http://127.0.0.1:${port}`;
  if (hasDemo) console.log(await setUpDemo({ url, policy: policy.bytes, state, secrets, isAsked: flags.demo }));
  if (!flags.state) console.log('Accounts and counts are forgotten on exit; --state DIR keeps them.');
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => events.add('stop'));
  console.log(`\nweir ready on ${url}`);

  for (;;) {
    const event = await Promise.race([events.next(), runtime.exited.then((ending) => ({ ending }))]);
    if (event === 'stop') break;
    if (event !== 'reload') throw new UserError(`weir: the runtime stopped by itself (${event.ending}).`);
    const changed = await loadPolicy(flags.policy).catch((error) => progress(`not reloaded: ${error.message}`));
    if (!changed || changed.bytes.equals(policy.bytes)) continue;
    policy = changed;
    await runtime.kill();
    runtime = await start();
    progress('reloaded the policy');
  }
  await runtime.kill();
  process.exit(0);
}
