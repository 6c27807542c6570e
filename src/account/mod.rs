//! One account as a state machine. It takes a command and the time, and gives an answer and what to store.
//!
//! `state` has what it holds, and `machine` hands each command to the file that deals with it.

mod admission;
mod alerts;
mod backup;
mod billing;
mod keys;
mod ledger;
mod machine;
mod records;
mod refusals;
mod report;
mod sessions;
mod settings;
mod settlement;
mod state;
mod subject;
#[cfg(test)]
pub(crate) mod tests;
mod token_callers;
mod unreported;

pub use state::Account;
