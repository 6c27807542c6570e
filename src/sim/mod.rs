//! A virtual clock and an edge on it, on which the replay and the simulations run the code that ships.

pub mod edge;
pub mod executor;
pub mod flag;
