//! weir: an exact limiter for AI and media APIs, as a Cloudflare Worker.

// A panic resets every account in the isolate.
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::string_slice, clippy::panic)]

pub mod account;
mod actors;
mod edge;
mod host;
pub mod meter;
pub mod policy;
#[cfg(test)]
mod tests;
mod tools;
