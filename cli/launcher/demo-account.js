// The demo account: makes it through the admin API, says how to try it, and revokes its key.
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'smol-toml';
import { parsePolicy } from '../project/policy-toml.js';
import { adminClient } from '../runtime/admin.js';
import { weirWorker } from '../runtime/worker-files.js';
import { startWorkerd } from '../runtime/workerd.js';
import { UserError } from '../system/report.js';
import { sampleRequest } from './samples.js';

const ACCOUNT = '/accounts/demo';
const KEY_NAME = 'demo';
export const REMEDY = '--demo makes one.';

/** @typedef {ReturnType<typeof adminClient>} Admin */
/** @typedef {{ id: string, name: string | null, revoked: boolean }} Key */

/**
 * A key is shown only once, so the demo's is kept with the state. Without a key, the file only records that the
 * account was made.
 * @typedef {{ id?: string, key?: string, signer?: string }} Kept
 */

/** @param {string} state */
const keptFile = (state) => join(state, 'demo-key.json');

/** @type {(state: string) => Kept | undefined} */
const readKept = (state) => (existsSync(keptFile(state)) ? JSON.parse(readFileSync(keptFile(state), 'utf8')) : undefined);

/** @type {(state: string, kept: Kept) => void} */
const keep = (state, kept) => writeFileSync(keptFile(state), JSON.stringify({ version: 1, ...kept }), { mode: 0o600 });

/**
 * @param {Admin} admin
 * @returns {Promise<Key[] | undefined>} the demo account's keys that are not revoked, unless there is no such account
 */
async function liveKeys(admin) {
  if ((await admin.send('GET', ACCOUNT)).status === 404) return undefined;
  /** @type {Key[]} */
  const keys = [];
  for (let query = ''; ; ) {
    const { data, next_cursor: cursor } = await admin.get(`${ACCOUNT}/keys${query}`);
    keys.push(...data);
    if (!cursor) return keys.filter(({ revoked }) => !revoked);
    query = `?cursor=${encodeURIComponent(cursor)}`;
  }
}

/**
 * @param {Kept | undefined} kept
 * @param {Key[] | undefined} keys
 * @returns {string | undefined} what the user has done that a new key would undo
 */
function objection(kept, keys) {
  if (!kept) return keys && 'the account "demo" is one of your own';
  if (!keys) return 'the demo account was deleted';
  return kept.id && !keys.some(({ id }) => id === kept.id) ? 'it was revoked' : undefined;
}

/**
 * @param {Admin} admin
 * @param {{ state: string, keySecret: string, isAsked?: boolean }} run
 * @returns {Promise<{ key?: string, cause?: string }>}
 */
async function demoKey(admin, { state, keySecret, isAsked }) {
  const signer = createHash('sha256').update(keySecret).digest('hex');
  const kept = readKept(state);
  // The list is asked first, since a 404 would be logged as a refusal on every first run.
  const isListed = async () => (await admin.get('/accounts?prefix=demo&limit=1')).data[0]?.id === 'demo';
  const keys = kept || (await isListed()) ? await liveKeys(admin) : undefined;
  const cause = objection(kept, keys);
  if (cause && !isAsked) return { cause };
  if (!cause && kept?.signer === signer) return kept;
  // A deleted account remembers the ids of its credits, so each grant has a new one.
  const grant = { id: `demo-${randomUUID()}`, kind: 'grant', amount_usd: 10 };
  if (!keys) await admin.put(ACCOUNT, {});
  if (!keys && !(await admin.get(ACCOUNT)).balance) await admin.post(`${ACCOUNT}/credits`, grant);
  const { id, key } = await admin.post(`${ACCOUNT}/keys`, { name: KEY_NAME });
  keep(state, { id, key, signer });
  return { key };
}

/**
 * Revokes the demo keys of earlier runs. A runtime of its own does this, on a port that nobody is told, so that no
 * such key works even for a moment, and even if the policy turns the admin API off.
 * @param {{ policy: Buffer, vars: Record<string, string>, state: string }} run
 * @returns {Promise<boolean>} whether there were any
 */
export async function revokeDemoKeys({ policy: bytes, vars, state }) {
  const kept = readKept(state);
  if (!kept?.id) return false;
  const policy = parsePolicy(bytes);
  const path = `/${randomUUID()}`;
  const worker = weirWorker(stringify({ ...policy, endpoints: { ...policy.endpoints, admin: path } }), vars);
  const sockets = { http: { service: worker.name } };
  const runtime = await startWorkerd({ workers: [worker], sockets, state, online: true, onLine() {} });
  try {
    const admin = adminClient(runtime.urls.http + path, vars.WEIR_ADMIN_TOKEN);
    const keys = (await liveKeys(admin))?.filter(({ id, name }) => id === kept.id || name === KEY_NAME) ?? [];
    for (const { id } of keys) await admin.delete(`${ACCOUNT}/keys/${id}`);
    // One that the user had revoked stays on record, so that it is not replaced unasked.
    if (keys.some(({ id }) => id === kept.id)) keep(state, {});
    return keys.length > 0;
  } catch (error) {
    throw new UserError(`weir: could not revoke the demo key: ${/** @type {Error} */ (error).message}`);
  } finally {
    await runtime.kill();
  }
}

/** @param {string} text */
const shellQuoted = (text) => `'${text.replaceAll("'", String.raw`'\''`)}'`;

/**
 * @param {{ url: string, policy: Buffer, state: string, secrets: Record<string, string>, isAsked?: boolean }} running
 * @returns {Promise<string>} what to tell the user
 */
export async function setUpDemo({ url, policy: bytes, state, secrets, isAsked }) {
  const policy = parsePolicy(bytes);
  const adminPath = policy.endpoints?.admin ?? true;
  if (adminPath === false) return 'The policy turns the admin API off, so there is no demo account.';
  const adminUrl = url + (adminPath === true ? '/admin' : adminPath.replace(/\/$/, ''));
  const admin = adminClient(adminUrl, secrets.WEIR_ADMIN_TOKEN);

  const { key, cause } = await demoKey(admin, { state, keySecret: secrets.WEIR_KEY_SECRET ?? '', isAsked }).catch(
    (error) => Promise.reject(new UserError(`weir: could not make the demo account: ${error.message}`)),
  );
  if (!key) return `There is no demo key: ${cause}. ${REMEDY}`;

  const sample = sampleRequest(policy);
  const body = sample ? ` -H 'Content-Type: application/json' -d ${shellQuoted(JSON.stringify(sample.body))}` : '';
  const source = process.env.WEIR_ADMIN_TOKEN ? 'your environment' : '.dev.vars';
  return `Try the account "demo":

curl -i ${url}${sample?.path ?? '/v1/auth/limits'} -H 'Authorization: Bearer ${key}'${body}

The dashboard is at ${adminUrl}; its token is WEIR_ADMIN_TOKEN in ${source}.`;
}
