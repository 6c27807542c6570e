//! One request's life, from its admission to its settle. `life` has the decisions, and the other files serve it.
//!
//! It does no I/O. The proxy, sessions, the replay and the simulator each give it a [`World`] to run in and a [`Job`]
//! to send, and do as it says.

pub mod departure;
pub mod destination;
pub mod isolate;
pub mod job;
mod lease;
pub mod life;
pub mod log;
mod permit;
pub mod placement;
pub mod reservation;
mod routing;
mod session;
#[cfg(test)]
pub(crate) mod tests;
mod waiter;
pub mod world;

pub use job::Job;
pub use world::World;
