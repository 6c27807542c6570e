//! Reads bodies as they pass, in pieces of any size and in bounded memory: checks and token estimates of requests,
//! and the usage that replies report.

mod api;
mod body;
mod error_message;
mod fault;
mod field_check;
mod han;
mod inflate;
mod inspection;
mod json;
mod json_body;
mod json_scalar;
mod media_type;
mod multipart;
mod parameters;
mod prompt;
mod reply;
mod reply_json;
mod reported;
mod sse;
#[cfg(test)]
mod tests;
mod text;
mod trail;
mod url_form;
mod wav;

pub use api::{Api, model_in_path};
pub use body::{BodyReader, Expect};
pub use error_message::error_message;
pub use fault::{BodyFault, FaultKind};
pub use inflate::Inflater;
pub use inspection::{Form, Inspection, Splice};
pub use reply::ReplyMeter;

/// The most arrays and objects that may enclose a value.
pub const MAX_JSON_DEPTH: usize = 128;
/// In bytes.
pub const MAX_MODEL_NAME: usize = 256;

/// Appends as much of `bytes` as leaves `buffer` no longer than `limit`.
fn keep(buffer: &mut Vec<u8>, bytes: &[u8], limit: usize) {
    buffer.extend_from_slice(split(bytes, limit.saturating_sub(buffer.len())).0);
}

/// As `split_at`, but a place past the end means the end.
fn split(bytes: &[u8], at: usize) -> (&[u8], &[u8]) {
    bytes.split_at_checked(at).unwrap_or((bytes, &[]))
}

/// The boundary that a multipart content type names.
pub fn multipart_boundary(content_type: &str) -> Option<&str> {
    media_type::parameter(content_type, "boundary").ok().flatten().filter(|boundary| !boundary.is_empty())
}
