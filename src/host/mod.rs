//! The runtime as the edge and the actors use it: time, randomness, logs and the policy file.
//!
//! Crossing between WASM and JavaScript is most of a request's cost, so the hot path calls a few coarse functions
//! of `worker/host.js` in place of the `worker` crate's own request and response types.

pub mod io;
mod slots;
mod tasks;

pub use crate::base::race::race;
pub use tasks::{settled, sleep, spawn};

use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::policy::Policy;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use wasm_bindgen::prelude::*;

#[wasm_bindgen(raw_module = "../worker/host.js")]
extern "C" {
    #[wasm_bindgen(js_name = policyFile)]
    fn policy_file() -> Vec<u8>;

    #[wasm_bindgen(js_name = logError)]
    pub fn log_error(message: &str, request_id: Option<&str>);

    /// Writes the line to the log, and to Analytics Engine if `analytics` is a binding.
    #[wasm_bindgen(js_name = logRequest)]
    pub fn log_request(line: &str, analytics: &JsValue);
}

#[wasm_bindgen]
pub fn memory_bytes() -> u32 {
    let memory: js_sys::WebAssembly::Memory = wasm_bindgen::memory().unchecked_into();
    memory.buffer().unchecked_into::<js_sys::ArrayBuffer>().byte_length()
}

pub fn now() -> Millis {
    Millis(js_sys::Date::now() as u64)
}

/// `None` if `work` takes longer than `span`.
pub async fn within<T>(span: Millis, work: impl Future<Output = T>) -> Option<T> {
    race(async { Some(work.await) }, async {
        sleep(span).await;
        None
    })
    .await
}

/// The text of a JavaScript exception.
pub fn describe(error: &JsValue) -> String {
    let message = error.dyn_ref::<js_sys::Error>().map(|error| error.message().into());
    message.or_else(|| error.as_string()).unwrap_or_else(|| "an unknown error".into())
}

thread_local! {
    static POLICY: OnceCell<Result<Rc<Policy>, String>> = const { OnceCell::new() };
    static RANDOM: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Parsed once in an isolate.
pub fn policy() -> Result<Rc<Policy>, String> {
    let load =
        || Policy::load(&policy_file()).map_err(|error| format!("policy, line {}: {}", error.line, error.message));
    POLICY.with(|policy| policy.get_or_init(|| load().map(Rc::new)).clone())
}

/// 128 bits from the runtime's secure source, which is asked for many at a time.
pub fn random() -> u128 {
    RANDOM.with_borrow_mut(|pool| {
        if pool.is_empty() {
            pool.resize(4096, 0);
            if getrandom::fill(pool).is_err() {
                // A key made without randomness could be guessed.
                std::process::abort();
            }
        }
        pool.drain(pool.len() - 16..).fold(0, |bits, byte| bits << 8 | u128::from(byte))
    })
}

pub fn new_id(time: Millis) -> LeaseId {
    LeaseId::new(time, random())
}
