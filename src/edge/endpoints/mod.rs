//! What weir serves itself.

pub mod admin;
mod pages;
pub mod public;
pub mod sessions;
mod stripe;
mod stripe_actors;
