// Runs the built Worker on bare workerd, with SQLite on disk. index.js describes the interface.
import { randomUUID } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { tryJson } from '../../cli/demo/http.js';
import { adminClient } from '../../cli/runtime/admin.js';
import { readModules, weirWorker } from '../../cli/runtime/worker-files.js';
import { startWorkerd } from '../../cli/runtime/workerd.js';
import { root } from '../../cli/system/paths.js';
import { claimAnyPort } from '../../cli/system/ports.js';
import { scratchDir } from '../../cli/system/processes.js';
import { stopAfter } from './cleanup.js';
import { client } from './client.js';
import { startOrigin } from './origin.js';
import { until } from './wait.js';

export const SECRETS = {
  WEIR_ADMIN_TOKEN: 'test-admin-token-0123456789abcdef0123456789',
  WEIR_KEY_SECRET: 'test-key-secret-0123456789abcdef0123456789',
};
const WRAPPERS = ['tests/support/workers/edge.js', 'tests/support/workers/fault.js', 'bench/workers/counted.js'];

const readPolicy = (policy) => (/^.*\.toml$/.test(policy) ? readFileSync(resolve(root, policy)) : policy);

/** The code of another release, which has none of the harness's wrappers. */
function modulesIn(folder) {
  const paths = readdirSync(folder, { recursive: true }).filter((path) => /\.(js|wasm)$/.test(path));
  return Object.fromEntries(['worker/main.js', ...paths].map((path) => [path, readFileSync(join(folder, path))]));
}

function layoutOf({ policy, edgePolicy, releases, env, origin, originBinding, analytics, entry }, edges, driver) {
  const vars = {
    ...SECRETS,
    WEIR_ORIGIN_URL: originBinding ? undefined : origin.url,
    TEST_ANALYTICS: analytics ? 'on' : undefined,
    ...env,
  };
  const wrappers = entry ? [entry, ...WRAPPERS] : WRAPPERS;
  const worker = { ...weirWorker(readPolicy(policy), vars, wrappers), services: originBinding && { ORIGIN: 'origin' } };
  const workers = edges.map(({ name }) => ({ ...worker, name, actorsIn: edges[0].name }));
  for (const other of edgePolicy ? workers.slice(1) : []) {
    other.modules = { ...other.modules, 'policy.toml': readPolicy(edgePolicy) };
  }
  const sockets = {};
  // Release 1 has no class Upstream for any edge to bind.
  if (releases?.[0] && !modulesIn(releases[0])['worker/main.js'].includes('Upstream')) delete worker.actors.UPSTREAM;
  for (const [index, { name, port }] of edges.entries()) {
    const release = releases?.[index];
    sockets[name] = { service: name, port };
    if (release) workers[index].modules = { ...modulesIn(release), 'policy.toml': readPolicy(policy) };
    else sockets[`${name}-control`] = { service: name, entrypoint: 'Control' };
  }
  if (driver) {
    const modules = readModules(['tests/support/workers/driver.js']);
    workers.push({ name: 'driver', modules, services: { WEIR: edges[0].name } });
    sockets.driver = { service: 'driver', port: driver.port };
  }
  return { workers, sockets, servers: originBinding && { origin: new URL(origin.url).host } };
}

function faultSwitch(control, place) {
  const set = (mode, { match, ...rule } = {}) => control('fault', place, { mode, match: match?.source, ...rule });
  return {
    fail: (rule) => set('fail', rule),
    hang: (rule) => set('hang', rule),
    loseReply: (rule) => set('loseReply', rule),
    repeat: (rule) => set('repeat', rule),
    delay: (millis, rule) => set('delay', { millis, ...rule }),
    heal: () => control('fault', place, null),
  };
}

/** Sorts what workerd prints into log lines and data points. */
function recorder() {
  const record = { output: [], logs: [], dataPoints: [] };
  const onLine = (line) => {
    if (process.env.WEIR_TEST_LOG) console.error(line);
    if (line.startsWith('data point: ')) return record.dataPoints.push(JSON.parse(line.slice('data point: '.length)));
    if (line.startsWith('{') && tryJson(line)) record.logs.push(JSON.parse(line));
    return record.output.push(line);
  };
  return { record, onLine };
}

async function claimAddress() {
  const claim = await claimAnyPort();
  return { ...claim, url: `http://127.0.0.1:${claim.port}` };
}

export async function startWeir({ t, edges: edgeCount = 1, driver: wantsDriver, state, ...options } = {}) {
  const ownOrigin = options.origin?.url ? undefined : await startOrigin(options.origin);
  const settings = { policy: 'policy.toml', adminPath: '/admin', ...options, origin: ownOrigin ?? options.origin };
  const scratch = scratchDir();
  const { record, onLine } = recorder();
  const driver = wantsDriver && { ...(await claimAddress()), isDriver: true };
  let runtime;

  const edges = [];
  for (let index = 0; index < edgeCount; index++) {
    const name = index ? `weir${index}` : 'weir';
    const control = async (...call) => {
      const reply = await fetch(runtime.urls[`${name}-control`], { method: 'POST', body: JSON.stringify(call) });
      const { result, error } = await reply.json();
      if (error) throw new Error(error);
      return result;
    };
    const probes = {
      lookups: () => control('lookups'),
      memory: () => control('memory'),
      setClock: (setting = {}) => control('clock', setting),
    };
    edges.push({ name, control, ...(await claimAddress()), link: faultSwitch(control, 'link'), ...probes });
  }
  const [{ url, control }] = edges;
  const lineOf = (reply, isWanted) => {
    const id = reply.headers.get('x-request-id');
    return until(() => record.logs.findLast((line) => line.request_id === id && isWanted(line)));
  };

  const weir = {
    ...client({ url }),
    ...record,
    edges,
    driver,
    state: state ?? scratch.path,
    actor: {
      ...faultSwitch(control, 'actor'),
      crash: () => control('crash'),
      loseAlarm: (name) => control('loseAlarm', name),
      counts: () => control('counts'),
      commands: () => control('commands'),
      sql: (name, query, ...values) => control('sql', name, query, values),
    },
    upstreamActor: {
      ...faultSwitch(control, 'upstream'),
      crash: () => control('crashUpstreams'),
      commands: () => control('upstreamCommands'),
    },
    client: (key) => client({ url }, key),
    async key(id, fields = {}) {
      const { id: keyId, key } = await weir.admin.post(`/accounts/${encodeURIComponent(id)}/keys`, fields);
      return { ...weir.client(key), id, keyId };
    },
    async account({ id = `test-${randomUUID().slice(0, 8)}`, key, grant, purchase, ...fields } = {}) {
      const path = `/accounts/${encodeURIComponent(id)}`;
      await weir.admin.put(path, fields);
      for (const [kind, amount] of Object.entries({ grant, purchase })) {
        if (amount) await weir.admin.post(`${path}/credits`, { id: randomUUID(), kind, amount_usd: amount });
      }
      return weir.key(id, key);
    },
    logOf: (reply) => lineOf(reply, (line) => line.level !== 'error'),
    errorOf: (reply) => lineOf(reply, (line) => line.level === 'error'),
    kill: async () => runtime?.kill(),
    async restart({ env, ...changes } = {}) {
      await weir.kill();
      Object.assign(settings, changes, { env: { ...settings.env, ...env } });
      weir.origin = settings.origin;
      weir.adminToken = { ...SECRETS, ...settings.env }.WEIR_ADMIN_TOKEN;
      weir.admin = adminClient(url + settings.adminPath, weir.adminToken);
      runtime = await startWorkerd({ ...layoutOf(settings, edges, driver), state: weir.state, onLine });
    },
    stop: stopAfter(t, async () => {
      await weir.kill();
      await ownOrigin?.stop();
      for (const claim of driver ? [...edges, driver] : edges) claim.release();
      scratch.remove();
    }),
  };
  await weir.restart();
  return weir;
}
