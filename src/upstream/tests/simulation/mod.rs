//! An upstream's naive model, which watches the real one in the simulation of whole requests.

mod fairness;
mod model;
mod provider;

pub use provider::{KINDS, Provider};

use super::*;
use crate::tests::Tally;
use std::collections::BTreeMap;

/// Of the accounts, which are named by their numbers.
pub const WEIGHTS: [u64; 6] = [1, 3, 1, 2, 1, 1];
