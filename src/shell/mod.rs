//! The shell of any state machine: group commit, long polls, the alarm and the sending of alerts.
//!
//! It reaches the outside only through [`runtime`], so the same code runs in a Durable Object and in a simulation.

mod alarm;
mod alerts;
pub mod driver;
mod polls;
pub mod residents;
pub mod runtime;
#[cfg(test)]
mod tests;
