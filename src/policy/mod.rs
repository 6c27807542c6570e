//! The operator's TOML file as a checked `Policy`.

pub mod field_rule;
pub mod units;
