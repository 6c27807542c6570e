// weir and the yardstick behind one interface, each on a workerd of its own with SQLite on disk.
import { randomUUID } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { adminClient } from '../cli/runtime/admin.js';
import { readModules, weirWorker } from '../cli/runtime/worker-files.js';
import { startWorkerd } from '../cli/runtime/workerd.js';
import { scratchDir } from '../cli/system/processes.js';
import { UserError } from '../cli/system/report.js';
import { CHAT_PATH, chatBody } from './load.js';

const SECRETS = { WEIR_ADMIN_TOKEN: randomUUID(), WEIR_KEY_SECRET: randomUUID(), WEIR_STRIPE_SECRET: randomUUID() };
/** Settling goes on after the reply, so a probe waits first. */
const SETTLING_MILLIS = 200;

/**
 * @typedef {object} Options
 * @property {'probed' | 'traced'} [probe] wraps the limiter in a module of bench/workers/ that reports figures
 * @property {number} [inspectorPort]
 * @property {string[]} [v8Flags]
 * @property {(policy: string) => string} [amend]
 * @property {string} [checkout] another folder whose `worker/` and `build/` are to run
 */

/**
 * @param {string} name
 * @param {Options} options
 */
function probeModules(name, { probe }) {
  if (!probe) return [];
  return [`bench/workers/${probe}-${name}.js`, `bench/workers/${probe === 'traced' ? 'traced' : 'counted'}.js`];
}

/** @param {string} checkout */
function modulesIn(checkout) {
  if (!existsSync(join(checkout, 'build/weir_bg.wasm'))) throw new UserError(`bench: ${checkout} has no build.`);
  const paths = ['worker', 'build'].flatMap((folder) => readdirSync(join(checkout, folder)).map((it) => `${folder}/${it}`));
  const code = paths.filter((path) => /\.(js|wasm)$/.test(path));
  return Object.fromEntries(code.map((path) => [path, readFileSync(join(checkout, path))]));
}

/**
 * Over all of a process's threads, as Linux counts it.
 * @param {number | undefined} pid
 */
function cpuMicros(pid) {
  if (process.platform !== 'linux') throw new UserError('bench: CPU time can be measured only on Linux.');
  const threads = `/proc/${pid}/task`;
  const nanos = readdirSync(threads).map((id) => parseInt(readFileSync(join(threads, id, 'schedstat'), 'utf8')));
  return nanos.reduce((sum, each) => sum + each) / 1000;
}

/**
 * @param {import('../cli/runtime/workerd.js').Worker} worker
 * @param {Options} options
 */
async function serve(worker, { probe, inspectorPort, v8Flags }) {
  const state = scratchDir();
  const service = worker.name;
  const sockets = { http: { service }, ...(probe && { probe: { service, entrypoint: 'Probe' } }) };
  const start = () => startWorkerd({ workers: [worker], sockets, state: state.path, inspectorPort, v8Flags });
  let runtime = await start();
  return {
    url: () => runtime.urls.http ?? '',
    /** @returns {Promise<{ rowsWritten: number, wasmBytes: number, peakBufferedBytes: number }>} */
    async probe() {
      await sleep(SETTLING_MILLIS);
      return /** @type {any} */ ((await fetch(runtime.urls.probe ?? '')).json());
    },
    pid: () => runtime.pid,
    cpuMicros: () => cpuMicros(runtime.pid),
    /** Sends one request, which must be admitted, and gives its reply. */
    async send(/** @type {string} */ key, path = CHAT_PATH, /** @type {string | Blob} */ body = chatBody()) {
      const headers = { authorization: `Bearer ${key}`, 'content-type': 'application/json' };
      const reply = await fetch(runtime.urls.http + path, { method: 'POST', headers, body });
      const text = await reply.text();
      if (!reply.ok) throw new UserError(`bench: ${service} answered ${reply.status}: ${text}`);
      return text;
    },
    kill: () => runtime.kill(),
    start: async () => void (runtime = await start()),
    stop: () => runtime.kill().then(state.remove),
  };
}

/**
 * @param {string} origin
 * @param {Options} options
 */
export async function startWeir(origin, { amend = (policy) => policy, checkout, ...options }) {
  const policy = amend(readFileSync(join(import.meta.dirname, 'policy.toml'), 'utf8'));
  const worker = weirWorker(policy, { ...SECRETS, WEIR_ORIGIN_URL: origin }, probeModules('weir', options));
  if (checkout) Object.assign(worker.modules, modulesIn(checkout));
  const server = await serve(worker, options);

  /** Makes an account, and gives its keys. */
  async function account({ keys = 1, credits = 0, limits = {} }) {
    const admin = adminClient(`${server.url()}/admin`, SECRETS.WEIR_ADMIN_TOKEN);
    const path = `/accounts/${randomUUID()}`;
    await admin.put(path, { limits });
    for (let made = 0; made < credits; made++) {
      await admin.post(`${path}/credits`, { id: randomUUID(), kind: 'grant', amount_usd: 1 });
    }
    /** @type {string[]} */
    const minted = [];
    while (minted.length < keys) minted.push((await admin.post(`${path}/keys`, {})).key);
    return minted;
  }

  const keyWith = async (/** @type {object} */ limits) => (await account({ limits }))[0] ?? '';
  // Each key has an account of its own. A tight one admits a single request.
  return { ...server, account, newKey: () => keyWith({}), newTightKey: () => keyWith({ rpd: 1 }) };
}

/** @typedef {Omit<Awaited<ReturnType<typeof startWeir>>, 'account'>} Limiter */

/**
 * @param {string} origin
 * @param {Options} options
 * @returns {Promise<Limiter>}
 */
export async function startYardstick(origin, options) {
  const modules = readModules([...probeModules('yardstick', options), 'bench/workers/yardstick.js']);
  const worker = { name: 'yardstick', modules, vars: { ORIGIN: origin }, actors: { ACCOUNT: 'Account' } };
  const server = await serve(worker, options);
  return { ...server, newKey: async () => `${randomUUID()}`, newTightKey: async () => `${randomUUID()}-tight` };
}
