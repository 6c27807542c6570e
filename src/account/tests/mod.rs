//! The account on a virtual clock, with its storage in memory.

mod books;
mod directory;
mod idempotency;
mod keys;
mod pools;
mod presets;
mod rig;
mod sessions;
mod simulation;
mod storage;
mod windows;

use super::command::*;
use super::id::LeaseId;
use super::session::{Reason, SessionAsk};
use super::verdict::*;
use crate::policy::errors::Code;
use crate::policy::price::Price;
use crate::policy::units::{Micros, Millis, Tokens, Usage};
use crate::tests::{for_seeds, pick};
use rig::*;
use serde_json::{Value as Json, json};
