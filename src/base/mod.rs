//! Units, ids and errors: the words that every other part is written in.

pub mod boxed;
pub mod code;
pub mod cursor;
pub mod id;
pub mod json;
pub mod order;
pub mod race;
pub mod refusal;
pub mod text;
pub mod units;
pub mod usage;
