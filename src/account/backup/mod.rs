//! Exporting the account's records, and restoring them.

mod export;
mod keys;
mod restore;
