// The Worker and its two classes of Durable Object, as thin wrappers around the WASM.
import { DurableObject } from 'cloudflare:workers';
import * as wasm from '../build/weir.js';
import module from '../build/weir_bg.wasm';
import { failWorkInHand, isCrash, unlessCrashed } from './crash.js';
import { logError, setPolicyFile } from './host.js';
import { Client, toLines } from './http.js';

wasm.initSync({ module });
/** Counts restarts of the WASM. An actor made before the latest must be opened again from storage. */
let generation = 0;

/** @param {unknown} error */
function restart(error) {
  logError(`restarting the WASM after ${error}`);
  generation++;
  wasm.__wbg_reset_state();
  failWorkInHand();
}

// Async Rust runs in microtasks, whose exceptions come here.
addEventListener('error', ({ error }) => isCrash(error) && restart(error));

/**
 * @template T
 * @param {() => T} call
 */
function enter(call) {
  try {
    return call();
  } catch (error) {
    if (error instanceof WebAssembly.RuntimeError) restart(error);
    throw error;
  }
}

/**
 * @param {ArrayBuffer | Uint8Array | string} policy the policy file
 * @returns {ExportedHandler}
 */
export function createWorker(policy) {
  setPolicyFile(policy);
  return {
    fetch(request, env, context) {
      const head = `${request.method}\n${request.url}\n${toLines(request.headers)}`;
      const serving = enter(() => wasm.serve(new Client(request, context), head, env));
      const reply = unlessCrashed(serving).catch((error) => wasm.internal_error(String(error)));
      // A request whose client has gone must still settle.
      context.waitUntil(reply);
      return reply;
    },
  };
}

/**
 * Makes an actor on first use, and again after a restart.
 * @template T
 * @param {() => T} open
 */
function lasting(open) {
  /** @type {{ actor: T, generation: number } | undefined} */
  let current;
  return () => {
    if (current?.generation !== generation) current = { actor: open(), generation };
    return current.actor;
  };
}

export class Account extends DurableObject {
  #actor = lasting(() => new wasm.AccountActor(this.ctx));

  /**
   * @param {string} lines
   * @returns {Promise<string>}
   */
  command(lines) {
    return unlessCrashed(enter(() => this.#actor().command(lines)));
  }

  async alarm() {
    await unlessCrashed(enter(() => this.#actor().alarm()));
  }
}

export class Directory extends DurableObject {
  #actor = lasting(() => new wasm.DirectoryActor(this.ctx));

  /** @param {string} line */
  command(line) {
    return enter(() => this.#actor().command(line));
  }
}

/** What this isolate's WASM has grown to, and the most that it has held of request bodies at once. */
export function memoryUse() {
  return { wasmBytes: wasm.memory_bytes(), peakBufferedBytes: wasm.peak_buffered_bytes() };
}
