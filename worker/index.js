// The Worker and its classes of Durable Object, as thin wrappers around the WASM.
import { DurableObject } from 'cloudflare:workers';
import * as wasm from '../build/weir.js';
import module from '../build/weir_bg.wasm';
import { Client } from './client.js';
import { logError, setPolicyFile } from './host.js';
import { toLines } from './http.js';
import { runOn } from './tasks.js';

/** The runtime drops an alarm that has failed six more times. Just before that, it is set anew after a pause. */
const ALARM_RETRIES = 5;
const ALARM_PAUSE = 300_000;

/** Counts restarts of the WASM. An actor made before the latest must be opened again from storage. */
let generation = 0;

/** Stays set if the runtime ends a call from outside, as it does for CPU time: not even `finally` runs then. */
let isInside = false;

function begin() {
  const own = ++generation;
  // The work that a crash cuts off is rejected through its own promise.
  runOn((slot, serial, isOk, value) => {
    enter(() => (own === generation ? wasm.resume(slot, serial, isOk, value) : undefined))?.catch(() => {});
  });
}

/** @param {unknown} cause */
function restart(cause) {
  logError(`restarting the WASM after ${cause}`);
  wasm.__wbg_reset_state();
  begin();
}

/**
 * Calls the WASM, which never calls this in turn. A panic, an exception that passes through it or a call that is ended
 * from outside leaves it in mid-step, so it is started again.
 * @template T
 * @param {() => T} call
 * @returns {T | Promise<never>}
 */
function enter(call) {
  if (isInside) restart('a call into it was ended from outside');
  isInside = true;
  try {
    return call();
  } catch (error) {
    restart(error);
    return Promise.reject(error);
  } finally {
    isInside = false;
  }
}

wasm.initSync({ module });
begin();

/**
 * @param {ArrayBuffer | Uint8Array | string} policy the policy file
 * @returns {ExportedHandler}
 */
export function createWorker(policy) {
  setPolicyFile(policy);
  return {
    fetch(request, env, context) {
      const head = `${request.method}\n${request.url}\n${toLines(request.headers)}`;
      const client = new Client(request, context);
      const reply = enter(() => wasm.serve(client, head, env)).then(
        (/** @type {Response} */ response) => client.replyWith(response),
        (/** @type {unknown} */ error) => enter(() => wasm.internal_error(String(error))),
      );
      // A request whose client has gone must still settle.
      context.waitUntil(reply);
      return reply;
    },
  };
}

/**
 * A class of Durable Object whose actor is opened on first use, and again after a restart of the WASM.
 * @param {(state: DurableObjectState, env: unknown, name: string) => wasm.Actor} open
 */
function durable(open) {
  return class extends DurableObject {
    /** @type {{ actor: wasm.Actor, generation: number } | undefined} */
    #current;

    #actor() {
      if (this.#current?.generation === generation) return this.#current.actor;
      const actor = open(this.ctx, this.env, this.ctx.id.name ?? '');
      if (actor.is_open()) this.#current = { actor, generation };
      return actor;
    }

    /**
     * @param {string} lines
     * @returns {Promise<string>}
     */
    command(lines) {
      return enter(() => this.#actor().command(lines));
    }

    /** @param {AlarmInvocationInfo} info */
    async alarm({ scheduledTime, retryCount }) {
      try {
        await enter(() => this.#actor().alarm(scheduledTime));
      } catch (error) {
        // This is not left to the WASM, since that may be what fails.
        const { storage } = this.ctx;
        if (retryCount < ALARM_RETRIES || (await storage.getAlarm()) !== null) throw error;
        await storage.setAlarm(Date.now() + ALARM_PAUSE);
      }
    }
  };
}

export class Account extends durable(wasm.Actor.account) {}
export class Directory extends durable(wasm.Actor.directory) {}
export class Upstream extends durable(wasm.Actor.upstream) {}

/** What this isolate's WASM has grown to, the most that it has held of request bodies at once, and what it awaits. */
export function memoryUse() {
  return {
    wasmBytes: wasm.memory_bytes(),
    peakBufferedBytes: wasm.peak_buffered_bytes(),
    openWaits: wasm.open_waits(),
  };
}
