// The body of a reply that is still coming.
import { Outcome } from './tasks.js';
import { Tee } from './tee.js';

function ignore() {}

export class ResponseStream {
  #client;
  #writable;
  #writer;
  #ended = new Outcome();
  /** @type {Promise<void> | undefined} */
  #latest;
  #unwritten = 0;
  #onWritten = () => void this.#unwritten--;
  /** @type {Tee | undefined} */
  #tee;

  /**
   * @param {import('./client.js').Client} client
   * @param {number | undefined} length
   */
  constructor(client, length) {
    const { readable, writable } = length === undefined ? new IdentityTransformStream() : new FixedLengthStream(length);
    this.readable = readable;
    this.#client = client;
    this.#writable = writable;
    this.#writer = writable.getWriter();
    client.isStreamed = true;
    client.gone();
    const fail = (/** @type {unknown} */ cause) => (client.hangUp(cause), this.abort());
    this.#ended.promise.catch(fail);
    this.#writer.closed.catch((cause) => this.#tee ?? fail(cause));
  }

  /** @param {Uint8Array} chunk */
  write(chunk) {
    this.#latest = this.#writer.write(chunk);
    this.#latest.then(this.#onWritten, ignore);
    return ++this.#unwritten > 1;
  }

  writing() {
    return this.#unwritten ? this.#latest : undefined;
  }

  /** @param {import('./http.js').OriginCall} origin */
  tee(origin) {
    return origin.divert((body) => {
      this.#writer.releaseLock();
      const tee = new Tee(body, this.#writable, (cause) => this.#client.hangUp(cause));
      this.#client.beforeGone = () => tee.catchUp();
      return (this.#tee = tee);
    });
  }

  close() {
    this.#end((stream) => stream.close());
  }

  abort() {
    if (this.#tee?.isHeldUp()) this.#tee.stop();
    this.#end((stream) => stream.abort(new Error('the reply broke off')));
  }

  /** @param {(stream: WritableStream | WritableStreamDefaultWriter) => Promise<void>} end */
  #end(end) {
    this.#ended.resolve(undefined);
    this.#client.markEnded();
    (this.#tee?.piped.then(() => end(this.#writable)) ?? end(this.#writer)).catch(ignore);
  }
}
