//! The Durable Object shells. They load, apply, commit and wake; every decision is made in `account`.

mod account;
mod directory;
mod sql;

use crate::account::store::Fault;
use crate::host;
use wasm_bindgen::{JsError, JsValue};

/// Logs a fault, and makes it the exception that the edge gets.
fn exception(Fault(cause): Fault) -> JsValue {
    host::log_error(&cause, None);
    JsError::new(&cause).into()
}

fn unreadable_command() -> Fault {
    Fault("this actor cannot read the command; it may be from a newer release".into())
}
