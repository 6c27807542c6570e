//! An account's money: its running totals, and its usage by the hour.

use crate::base::units::{Micros, Millis};
use crate::base::usage::Usage;
use crate::storage::table::Row;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Books {
    pub balance: Micros,
    pub purchased: Micros,
    /// Entries in the ledger.
    pub credits: u64,
    /// Keys that are not revoked.
    pub keys: u64,
    /// Places ever taken in a queue.
    pub tickets: u64,
    /// The parts of the balance that lapse, soonest first.
    #[serde(rename = "lots", default, skip_serializing_if = "Vec::is_empty")]
    pub grants: Vec<CreditGrant>,
    /// The part that would have lapsed, but is held for leases from before that.
    #[serde(default, skip_serializing_if = "Micros::is_zero")]
    pub carried: Micros,
}

/// The `entry` of the month's included credit, which may have several in the ledger.
pub const INCLUDED: u64 = 0;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct CreditGrant {
    /// The number of its grant in the ledger.
    pub entry: u64,
    pub left: Micros,
    pub spent: Micros,
    pub ends: Millis,
}

/// Of one hour, key and model.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub requests: u64,
    pub usage: Usage,
    pub cost: Micros,
    /// The part of the cost that was not prepaid.
    #[serde(default, skip_serializing_if = "Micros::is_zero")]
    pub unbilled: Micros,
}

/// Where use is entered in the books.
#[derive(Clone, Copy)]
pub struct Payer<'a> {
    pub key: &'a str,
    pub model: &'a str,
    pub is_unbilled: bool,
    /// That of its lease.
    pub claim: Option<&'a str>,
}

impl Row for Totals {}
