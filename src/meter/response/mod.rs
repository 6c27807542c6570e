//! Finds what a reply says was used, and how it ends.

pub mod documents;
pub mod event_stream;
pub mod findings;
pub mod meter;
pub mod opening;
pub mod place;
pub mod progress;
pub mod reading;
pub mod repetition;
pub mod reported;
pub mod searches;
pub mod steps;
pub mod usage_field;
