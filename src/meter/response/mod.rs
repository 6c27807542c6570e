//! Finds what a reply says was used, or what went wrong.

pub mod documents;
pub mod error_message;
pub mod event_stream;
pub mod findings;
pub mod meter;
pub mod origin_fault;
pub mod place;
pub mod reading;
pub mod reported;
pub mod usage_field;
