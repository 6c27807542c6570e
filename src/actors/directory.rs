//! The shell of one shard of the directory.

use super::sql::Sql;
use super::{exception, unreadable_command};
use crate::account::store::{Stored, to_json};
use crate::account::{command, directory};
use crate::host;
use js_sys::Promise;
use std::rc::Rc;
use wasm_bindgen::prelude::*;
use worker::worker_sys::DurableObjectState;

#[wasm_bindgen]
pub struct DirectoryActor(Rc<Sql>);

#[wasm_bindgen]
impl DirectoryActor {
    #[wasm_bindgen(constructor)]
    pub fn new(state: DurableObjectState) -> Result<Self, JsValue> {
        Ok(Self(Rc::new(Sql::open(state).map_err(exception)?)))
    }

    pub fn command(&self, line: &str) -> Promise {
        let answer = || -> Stored<String> {
            let (query, _) = command::decode(line).ok_or_else(unreadable_command)?;
            let (found, commit) = directory::answer(self.0.clone(), query)?;
            self.0.write(&commit)?;
            Ok(to_json(&found))
        };
        host::spawn(std::future::ready(answer().map(JsValue::from).map_err(exception)))
    }
}
