//! The call to an upstream: what it is sent, and what of its reply a client may see.

pub mod call;
pub mod head;
pub mod redact;
pub mod withheld;
