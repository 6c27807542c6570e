// What the WASM imports. These modules move bytes and promises, and decide nothing. They must load in Node too.
export { IdleClock } from './activity.js';
export { decodeBrotli } from './brotli.js';
export { Client } from './client.js';
export { OriginCall, respond } from './http.js';
export { fetchKeySet, verifySignature } from './jwt.js';
export { logError, logRequest } from './log.js';
export { Relay } from './relay.js';
export { ResponseStream } from './response-stream.js';
export { callActor, confined, deliver } from './rpc-client.js';
export { cancelTimer, Outcome, resumeAfter, resumeOn, Signal } from './tasks.js';

/** @type {Uint8Array} */
let policy = new Uint8Array();

/** @param {ArrayBuffer | Uint8Array | string} file */
export function setPolicyFile(file) {
  policy = typeof file === 'string' ? new TextEncoder().encode(file) : new Uint8Array(file);
}

export function policyFile() {
  return policy;
}
