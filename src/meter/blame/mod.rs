//! Whose fault an upstream's error is. Providers disagree on statuses, so the body often decides.

pub mod evidence;
pub mod message;
pub mod report;
pub mod table;
