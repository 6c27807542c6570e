//! A virtual clock, on which the replay and the simulations run the code that ships.

pub mod executor;
