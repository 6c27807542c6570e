//! weir: an exact limiter for AI and media APIs, as a Cloudflare Worker.

// A panic resets every account in the isolate.
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::string_slice, clippy::panic)]

pub mod account;
#[cfg(not(feature = "replay"))]
mod actors;
pub mod admin;
pub mod base;
pub mod directory;
#[cfg(not(feature = "replay"))]
mod edge;
pub mod health;
#[cfg(not(feature = "replay"))]
mod host;
pub mod lease;
pub mod meter;
#[cfg(not(feature = "replay"))]
mod overview;
pub mod policy;
pub mod protocol;
#[cfg(any(feature = "replay", test))]
pub mod replay;
pub mod request;
#[cfg(not(feature = "replay"))]
mod shell;
#[cfg(any(feature = "replay", test))]
pub mod sim;
pub mod storage;
pub mod stripe;
#[cfg(test)]
mod tests;
#[cfg(not(feature = "replay"))]
mod tools;
pub mod upstream;
#[cfg(not(feature = "replay"))]
mod webhook;
pub mod window;
