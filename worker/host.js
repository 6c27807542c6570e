// What the WASM imports. These modules move bytes and promises, and decide nothing. They must load in Node too.
export { callActor } from './courier.js';
export { Client, OriginCall, Outlet, respond } from './http.js';
export { Relay } from './relay.js';

/** @type {Uint8Array} */
let policy = new Uint8Array();

/** @param {ArrayBuffer | Uint8Array | string} file */
export function setPolicyFile(file) {
  policy = typeof file === 'string' ? new TextEncoder().encode(file) : new Uint8Array(file);
}

export function policyFile() {
  return policy;
}

/** @param {string} message */
export function logError(message) {
  console.error(JSON.stringify({ level: 'error', message }));
}

const BLOBS = ['request_id', 'account', 'key_id', 'route', 'model', 'verdict', 'code', 'limit', 'plan'];
const DOUBLES = ['status', 'queued_ms', 'tokens', 'cost_usd', 'duration_ms'];
const MAX_INDEX_BYTES = 96;

/**
 * @param {string} line
 * @param {AnalyticsEngineDataset | undefined} analytics
 */
export function logRequest(line, analytics) {
  console.log(line);
  if (!analytics) return;
  const fields = JSON.parse(line);
  try {
    analytics.writeDataPoint({
      indexes: [(fields.account ?? '').slice(0, MAX_INDEX_BYTES)],
      blobs: BLOBS.map((name) => fields[name] ?? ''),
      doubles: DOUBLES.map((name) => fields[name]),
    });
  } catch (error) {
    logError(`Analytics Engine refused a data point: ${error}`);
  }
}

export class Timer {
  /** @type {ReturnType<typeof setTimeout> | null} */
  #id = null;

  /** @param {number} millis */
  constructor(millis) {
    this.done = new Promise((resolve) => {
      this.#id = setTimeout(resolve, millis);
    });
  }

  cancel() {
    clearTimeout(this.#id);
  }
}
