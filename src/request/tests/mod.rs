//! Whole requests on a virtual clock, through real accounts and upstreams.

pub(crate) mod cluster;
mod isolate;
mod judge;
mod life;
mod machines;
mod outages;
mod rig;
mod script;
mod sessions;
mod simulation;

use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use crate::protocol::command::*;
use crate::protocol::upstream::*;
use crate::protocol::verdict::{Answer, Reply};
use crate::tests::{Tally, key, load, pick};
use fastrand::Rng;
use serde_json::{Value as Json, json};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

/// 2030-01-01, at midnight in UTC.
const START: Millis = Millis(1_893_456_000_000);

fn seconds(count: u64) -> Millis {
    Millis::seconds(count)
}
