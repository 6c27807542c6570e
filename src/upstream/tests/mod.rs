//! The upstream on a virtual clock, with its storage in memory.

mod bounds;
mod capacity;
mod clock;
mod fairness;
mod grants;
mod health;
mod leases;
mod order;
mod rig;
mod service;
pub(crate) mod simulation;
mod waits;

use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::protocol::machine::Machine;
use crate::protocol::upstream::*;
use crate::tests::load;
use crate::window::amounts::Amounts;
use rig::*;
use serde_json::{Value as Json, json};
