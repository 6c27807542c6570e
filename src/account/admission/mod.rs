//! Whether a request may go ahead, and what it reserves.

pub mod admit;
pub mod bounds;
pub mod fallback;
mod fit;
pub mod hard_retries;
pub mod idempotency;
pub mod queue;
pub mod rollout;
pub mod rules;
