//! One upstream's capacity as a state machine, shared by all accounts through a fair queue.
//!
//! `state` has what it holds, and `machine` hands each command to the file that deals with it.

mod acquire;
mod alerts;
mod capacity;
mod dispatch;
mod lease;
mod machine;
mod model_names;
mod poll;
mod pollers;
mod queue;
mod report;
mod service;
mod settle;
mod size;
mod state;
#[cfg(test)]
pub(crate) mod tests;

pub use state::Upstream;
