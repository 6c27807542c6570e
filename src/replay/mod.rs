//! `weir replay`: recorded requests through the real accounts and upstreams, on a virtual clock.
//!
//! It is built as a WASM of its own, with the feature `replay`, and is no part of the Worker.

mod actor;
mod customer;
mod job;
mod network;
mod outcome;
mod row;
mod simulation;

use crate::policy::Policy;
use row::{FIELDS, Row};
use simulation::Simulation;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
pub struct Replay(Simulation);

#[wasm_bindgen]
impl Replay {
    /// `names` is a JSON list of the texts that rows refer to by number. The first is empty.
    #[wasm_bindgen(constructor)]
    pub fn new(policy: &[u8], names: &str) -> Result<Replay, JsError> {
        let mut policy = Policy::load(policy).map_err(|error| JsError::new(&error.message))?;
        policy.shadow = false;
        policy.overview = false;
        policy.alerts = None;
        Simulation::new(policy, serde_json::from_str(names)?).map(Self).map_err(|fault| JsError::new(&fault.0))
    }

    /// Takes the next rows, in order of time.
    pub fn feed(&mut self, rows: &[f64]) -> Result<(), JsError> {
        let mut rows = rows.as_chunks::<FIELDS>().0.iter();
        rows.try_for_each(|fields| self.0.arrive(Row::read(fields))).map_err(|fault| JsError::new(&fault.0))
    }

    /// Lets all work end, and gives the outcome as JSON.
    pub fn finish(self) -> Result<String, JsError> {
        self.0.finish().map_err(|fault| JsError::new(&fault.0))
    }
}
