//! The Durable Objects. Each is one state machine in the same shell, on SQLite and Cloudflare's runtime.

mod runtime;
mod sql;
mod webhook_sender;

use crate::account::Account;
use crate::base::units::Millis;
use crate::directory::Directory;
use crate::host;
use crate::protocol::machine::Machine;
use crate::shell::driver::Shell;
use crate::shell::residents::Residents;
use crate::storage::store::{Fault, Stored};
use crate::upstream::Upstream;
use js_sys::Promise;
use runtime::ObjectRuntime;
use sql::Sql;
use std::cell::RefCell;
use std::rc::Rc;
use wasm_bindgen::prelude::*;
use worker::worker_sys::DurableObjectState;

thread_local! {
    static RESIDENTS: RefCell<Residents> = RefCell::default();
}

/// A shell, whatever its machine.
trait AnyShell {
    fn command(self: Rc<Self>, lines: String) -> Promise;

    fn alarm(self: Rc<Self>, scheduled: Millis) -> Promise;
}

impl<M: Machine> AnyShell for Shell<M, ObjectRuntime> {
    fn command(self: Rc<Self>, lines: String) -> Promise {
        host::spawn(async move { self.answer(&lines).await.map(JsValue::from).map_err(exception) })
    }

    fn alarm(self: Rc<Self>, scheduled: Millis) -> Promise {
        host::spawn(async move { self.ring(scheduled).await.map(|()| JsValue::UNDEFINED).map_err(exception) })
    }
}

#[wasm_bindgen]
pub struct Actor(Stored<Rc<dyn AnyShell>>);

#[wasm_bindgen]
impl Actor {
    pub fn account(state: DurableObjectState, env: JsValue, name: String) -> Self {
        Self(open::<Account>(state, env, "account", name))
    }

    pub fn directory(state: DurableObjectState, env: JsValue, name: String) -> Self {
        Self(open::<Directory>(state, env, "directory", name))
    }

    pub fn upstream(state: DurableObjectState, env: JsValue, name: String) -> Self {
        Self(open::<Upstream>(state, env, "upstream", name))
    }

    pub fn command(&self, lines: String) -> Promise {
        self.0.clone().map_or_else(failed, |shell| shell.command(lines))
    }

    pub fn alarm(&self, scheduled: f64) -> Promise {
        self.0.clone().map_or_else(failed, |shell| shell.alarm(Millis(scheduled as u64)))
    }

    /// One that could not be opened fails every call. Throwing would restart the WASM.
    pub fn is_open(&self) -> bool {
        self.0.is_ok()
    }
}

fn open<M: Machine>(
    state: DurableObjectState,
    env: JsValue,
    kind: &'static str,
    name: String,
) -> Stored<Rc<dyn AnyShell>> {
    let policy = host::policy().map_err(Fault)?;
    let shell = Shell::<M, _>::new(policy.clone(), Sql::open(state)?, ObjectRuntime { policy, env, kind, name });
    RESIDENTS.with_borrow_mut(|residents| residents.add(Rc::downgrade(&shell) as _, host::now()));
    Ok(shell)
}

/// Logs a fault, and makes it the exception that the edge gets.
fn exception(Fault(cause): Fault) -> JsValue {
    host::log_error(&cause, None);
    JsError::new(&cause).into()
}

fn failed(fault: Fault) -> Promise {
    Promise::reject(&exception(fault))
}
