//! The account on a virtual clock, with its storage in memory.

mod billing;
mod books;
mod bounds;
mod clock;
mod end_users;
mod hard_retries;
mod idempotency;
mod keys;
mod pools;
mod presets;
mod rig;
mod rollout;
mod sessions;
pub mod simulation;
mod storage;
mod windows;

use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use crate::policy::price::Price;
use crate::protocol::command::*;
use crate::protocol::machine::Machine;
use crate::protocol::principal::*;
use crate::protocol::session::{Reason, SessionAsk};
use crate::protocol::verdict::*;
use crate::tests::{for_seeds, key, load, pick};
use rig::*;
use serde_json::{Value as Json, json};
