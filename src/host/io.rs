//! Bindings to the classes of `worker/host.js` that carry bytes: the client, the origin, replies and sockets.

use js_sys::{Array, Promise, Uint8Array};
use wasm_bindgen::prelude::*;

#[wasm_bindgen(raw_module = "../worker/host.js")]
extern "C" {
    /// One incoming request.
    #[derive(Clone)]
    pub type Client;
    /// The next `size` bytes of the body, or its rest; `undefined` at its end. It gives `null` if no byte has come for
    /// `patience` milliseconds, at the time `deadline`, or if the request is interrupted.
    #[wasm_bindgen(method)]
    pub fn fill(this: &Client, size: usize, patience: f64, deadline: f64) -> Promise;
    #[wasm_bindgen(method, js_name = finishReading)]
    pub fn finish_reading(this: &Client);
    /// Reads and drops what is left of the body, up to `most` bytes in all.
    #[wasm_bindgen(method)]
    pub fn discard(this: &Client, most: usize, patience: f64) -> Promise;
    /// Tells it, from another request, that its body has been taken away.
    #[wasm_bindgen(method)]
    pub fn interrupt(this: &Client);
    #[wasm_bindgen(method)]
    pub fn interrupted(this: &Client) -> Promise;
    #[wasm_bindgen(method, js_name = hasUnreadBody)]
    pub fn has_unread_body(this: &Client) -> bool;
    /// Resolves when the client has hung up.
    #[wasm_bindgen(method)]
    pub fn gone(this: &Client) -> Promise;
    #[wasm_bindgen(method, js_name = isGone)]
    pub fn is_gone(this: &Client) -> bool;
    #[wasm_bindgen(method, js_name = waitUntil)]
    pub fn wait_until(this: &Client, work: &Promise);

    /// Wakes a task of another request.
    #[derive(Clone)]
    pub type Signal;
    #[wasm_bindgen(constructor)]
    pub fn new() -> Signal;
    #[wasm_bindgen(method, getter = fired)]
    pub fn promise(this: &Signal) -> Promise;
    #[wasm_bindgen(method, js_name = fire)]
    pub fn resolve(this: &Signal);

    /// One request to the origin, sent at once.
    pub type OriginCall;
    #[wasm_bindgen(constructor)]
    pub fn new(service: &JsValue, method: &str, url: &str, headers: &str, body: Option<Array>) -> OriginCall;
    /// While a large body is being sent, a promise of the end of that.
    #[wasm_bindgen(method, getter)]
    pub fn sending(this: &OriginCall) -> Option<Promise>;
    /// The status on a line, then the headers.
    #[wasm_bindgen(method, getter)]
    pub fn head(this: &OriginCall) -> Promise;
    /// Whatever comes next, up to `size` bytes.
    #[wasm_bindgen(method)]
    pub fn read(this: &OriginCall, size: usize) -> Promise;
    #[wasm_bindgen(method)]
    pub fn abort(this: &OriginCall);

    /// The body of a reply that is still coming.
    pub type ResponseStream;
    #[wasm_bindgen(constructor)]
    pub fn new(client: &Client, length: Option<f64>) -> ResponseStream;
    #[wasm_bindgen(method, getter)]
    pub fn readable(this: &ResponseStream) -> JsValue;
    /// True if an earlier write is still under way, or has failed.
    #[wasm_bindgen(method)]
    pub fn write(this: &ResponseStream, chunk: &Uint8Array) -> bool;
    /// The latest write, unless all have succeeded.
    #[wasm_bindgen(method)]
    pub fn writing(this: &ResponseStream) -> Option<Promise>;
    /// From now on the runtime passes the origin's body on by itself, if it can, and `origin` reads a copy.
    #[wasm_bindgen(method)]
    pub fn tee(this: &ResponseStream, origin: &OriginCall) -> Option<Tee>;
    #[wasm_bindgen(method)]
    pub fn close(this: &ResponseStream);
    /// Breaks the reply off, so that the client cannot take it for whole.
    #[wasm_bindgen(method)]
    pub fn abort(this: &ResponseStream);

    pub type Tee;
    /// Resolves when the copy is worth reading again.
    #[wasm_bindgen(method)]
    pub fn pause(this: &Tee) -> Promise;
    /// Whether the client has stopped taking what the origin sends.
    #[wasm_bindgen(method, js_name = isHeldUp)]
    pub fn is_held_up(this: &Tee) -> bool;

    /// Passes frames between a new socket for the client and the origin's.
    #[derive(Clone)]
    pub type Relay;
    #[wasm_bindgen(constructor, catch)]
    pub fn new(origin: &OriginCall, account: &str, is_metered: bool) -> Result<Relay, JsValue>;
    /// The next of the origin's frames that may bear on the bill.
    #[wasm_bindgen(method, js_name = takeReport)]
    pub fn take_report(this: &Relay) -> Option<String>;
    /// Resolves when there is one to take.
    #[wasm_bindgen(method)]
    pub fn reported(this: &Relay) -> Promise;
    #[wasm_bindgen(method, js_name = cancelResponse)]
    pub fn cancel_response(this: &Relay);
    /// The 101 reply.
    #[wasm_bindgen(method)]
    pub fn upgrade(this: &Relay, headers: &str) -> JsResponse;
    /// Milliseconds since the client's last frame.
    #[wasm_bindgen(method, js_name = quietFor)]
    pub fn quiet_for(this: &Relay) -> f64;
    /// Resolves when either side has closed: to true if that was the client.
    #[wasm_bindgen(method, getter)]
    pub fn closed(this: &Relay) -> Promise;
    #[wasm_bindgen(method, js_name = closeUpstream)]
    pub fn close_upstream(this: &Relay);
    /// Closes both sockets. With a reason, weir has ended the session and tells the client why; the origin of a
    /// metered one then stays until a call without.
    #[wasm_bindgen(method)]
    pub fn close(this: &Relay, reason: Option<&str>);

    pub type JsResponse;
    pub fn respond(status: u16, headers: &str, body: &JsValue) -> JsResponse;

    /// `None` if the result would be larger than `most`.
    #[wasm_bindgen(catch, js_name = decodeBrotli)]
    pub fn decode_brotli(pieces: Array, most: usize) -> Result<Option<Uint8Array>, JsValue>;

    /// Resolves to its text.
    #[wasm_bindgen(js_name = fetchKeySet)]
    pub fn fetch_key_set(url: &str) -> Promise;

    /// Resolves to a boolean.
    #[wasm_bindgen(js_name = verifySignature)]
    pub fn verify_signature(algorithm: &str, jwk: &str, signed: &str, signature: Uint8Array) -> Promise;

    /// The part of a namespace that lies in a jurisdiction, or with none the whole.
    #[wasm_bindgen(catch)]
    pub fn confined(namespace: &JsValue, jurisdiction: Option<&str>) -> Result<JsValue, JsValue>;

    /// Resolves to the actor's answer.
    #[wasm_bindgen(js_name = callActor)]
    pub fn call_actor(
        namespace: &JsValue,
        name: &str,
        command: &str,
        timeout: f64,
        carriage: u8,
        location_hint: Option<&str>,
    ) -> Promise;

    /// Repeats the command until it has arrived, and keeps the request alive for that. Settles with the first attempt.
    pub fn deliver(
        client: &Client,
        namespace: &JsValue,
        name: &str,
        command: &str,
        timeout: f64,
        carriage: u8,
    ) -> Promise;
}

/// The result of a `read`: `None` at the end of the body.
pub async fn chunk(read: Promise) -> Result<Option<Uint8Array>, JsValue> {
    super::tasks::settled(read).await.map(|value| (!value.is_undefined()).then(|| value.unchecked_into()))
}

/// Shows `chunk` to `look` piece by piece, so that WASM memory, which never shrinks, holds little of it.
pub fn scan<E>(chunk: &Uint8Array, mut look: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
    const PIECE: u32 = 256 << 10;
    match chunk.length() {
        ..=PIECE => look(&chunk.to_vec()),
        length => (0..length).step_by(PIECE as usize).try_for_each(|at| look(&chunk.subarray(at, at + PIECE).to_vec())),
    }
}
