//! Requests and responses: their headers and errors.

pub mod cors;
mod dialect;
pub mod envelope;
pub mod headers;
pub mod rate_headers;
pub mod request;
pub mod response;
