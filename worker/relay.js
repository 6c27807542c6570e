// Passes a session's frames between the client's socket and the origin's, unchanged and in order.
import { Backlog } from './backlog.js';
import { unlessCrashed } from './tasks.js';
import { fromLines } from './http.js';

const NORMAL = 1000;
const GOING_AWAY = 1001;
const NO_STATUS = 1005;
const DROPPED = 1006;
const INTERNAL_ERROR = 1011;
const TRY_AGAIN_LATER = 1013;

/**
 * The codes that only report a lack of one cannot be sent on.
 * @param {number} code
 * @param {number} broken
 */
function sendable(code, broken) {
  if (code === NO_STATUS) return NORMAL;
  const isValid = (code >= 1000 && code <= 1014 && code !== 1004 && code !== DROPPED) || (code >= 3000 && code <= 4999);
  return isValid ? code : broken;
}

/** @param {() => void} action on a socket that may have closed already */
function attempt(action) {
  try {
    action();
  } catch {
    // Its close or error event tells the rest.
  }
}

/** The origin's frames that may report usage, or begin a response that will. */
const BEARS_ON_BILL = /"usage(Metadata|_metadata)?"|"response\.(created|done|completed|failed|incomplete)"/;
/** The meter needs only the first output after a response has begun, or after an error. */
const IS_OUTPUT = /"type":\s*"response\.[\w.]+\.delta"/;
const PRECEDES_OUTPUT = /"type":\s*"(response\.created|error)"/;
const OPENING_BRACE = 0x7b;

/**
 * Gemini sends its JSON in binary frames.
 * @param {string | ArrayBuffer} data
 */
function textOf(data) {
  if (typeof data === 'string') return data;
  return new Uint8Array(data)[0] === OPENING_BRACE ? new TextDecoder().decode(data) : '';
}

export class Relay {
  #pair = new WebSocketPair();
  #client = this.#pair[1];
  #origin;
  #lastFrame = Date.now();
  /** @type {{ code: number, reason: string } | undefined} */
  #ending;
  /** @type {(byClient: boolean) => void} */
  #report = () => {};
  /** @type {Promise<boolean>} */
  closed = new Promise((resolve) => (this.#report = resolve));

  /** @type {string[] | undefined} only where tokens are metered */
  #billed;
  #awaitsOutput = false;
  #wakeMeter = () => {};
  /** @type {((data: string | ArrayBuffer, isClient: boolean) => void) | undefined} */
  onFrame;

  /**
   * @param {import('./http.js').OriginCall} origin
   * @param {string} account
   * @param {boolean} isMetered
   */
  constructor(origin, account, isMetered) {
    if (isMetered) this.#billed = [];
    const socket = origin.response?.webSocket;
    if (!socket) throw new Error('the origin gave no WebSocket');
    this.#origin = socket;
    this.#listen(this.#client, this.#origin, account);
    this.#listen(this.#origin, this.#client, account);
    // With nobody left to renew its lease, a session must not go on.
    unlessCrashed(this.closed).catch(() => (this.#end(false, INTERNAL_ERROR, ''), this.close(undefined)));
  }

  /**
   * @param {WebSocket} from
   * @param {WebSocket} to
   * @param {string} account
   */
  #listen(from, to, account) {
    const isClient = from === this.#client;
    const broken = isClient ? GOING_AWAY : INTERNAL_ERROR;
    const backlog = new Backlog(to, account);
    from.binaryType = 'arraybuffer';
    from.addEventListener('message', ({ data }) => {
      if (!isClient && this.#billed) this.#keepIfBilled(textOf(data));
      if (this.#ending) return;
      if (isClient) this.#lastFrame = Date.now();
      this.onFrame?.(data, isClient);
      if (backlog.hasRoomFor(data)) attempt(() => backlog.send(data));
      else this.#end(!isClient, TRY_AGAIN_LATER, 'frames are not being read');
    });
    from.addEventListener('close', ({ code, reason }) => {
      this.#end(isClient, sendable(code, broken), code === DROPPED ? '' : reason);
    });
    from.addEventListener('error', () => this.#end(isClient, broken, ''));
    // Half open, so that the closing handshake can wait until the session's place is free.
    from.accept({ allowHalfOpen: true });
  }

  /**
   * The first ending wins: an error can follow a clean close.
   * @param {boolean} byClient
   * @param {number} code
   * @param {string} reason
   */
  #end(byClient, code, reason) {
    if (this.#ending) return;
    this.#ending = { code, reason };
    // A metered origin stays, since it may still owe the usage of a response.
    if (byClient && !this.#billed) attempt(() => this.#origin.close(code, reason));
    this.#report(byClient);
  }

  /** @param {string} frame */
  #keepIfBilled(frame) {
    if (PRECEDES_OUTPUT.test(frame)) this.#awaitsOutput = true;
    else if (this.#awaitsOutput && IS_OUTPUT.test(frame)) this.#awaitsOutput = false;
    else if (!BEARS_ON_BILL.test(frame)) return;
    this.#billed?.push(frame);
    this.#wakeMeter();
  }

  takeReport() {
    return this.#billed?.shift();
  }

  /** @returns {Promise<void>} */
  reported() {
    return new Promise((resolve) => (this.#billed?.length ? resolve() : (this.#wakeMeter = resolve)));
  }

  cancelResponse() {
    attempt(() => this.#origin.send(JSON.stringify({ type: 'response.cancel' })));
  }

  /** @param {string} headers */
  upgrade(headers) {
    return new Response(null, { status: 101, headers: fromLines(headers), webSocket: this.#pair[0] });
  }

  quietFor() {
    return Date.now() - this.#lastFrame;
  }

  closeUpstream() {
    attempt(() => this.#origin.close(this.#ending?.code, this.#ending?.reason));
  }

  /** @param {string | undefined} why */
  close(why) {
    if (why && !this.#ending) {
      this.#end(false, NORMAL, why);
      attempt(() => this.#client.send(JSON.stringify({ type: 'session.ended', reason: why })));
    }
    const { code, reason } = this.#ending ?? {};
    const sockets = why && this.#billed ? [this.#client] : [this.#origin, this.#client];
    for (const socket of sockets) attempt(() => socket.close(code, reason));
  }
}
