//! What an edge can ask of the directory, and which shard to ask.

use super::alerts::delivery::Delivery;
use super::backup::Entry;
use super::command::Admin;
use super::payment::Payment;
use super::principal::KeyHash;
use super::subscription::Subscription;
use super::tally::{Breakdown, Report};
use super::wire::Message;
use crate::base::units::Millis;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Part of the storage format: with another number, entries would be looked for in the wrong place.
pub const SHARDS: u8 = 8;

/// The name of the one object, beside the shards, that keeps the overview's totals.
pub const OVERVIEW: &str = "overview";

pub fn shard_of(name: &str) -> u8 {
    Sha256::digest(name).first().map_or(0, |byte| byte % SHARDS)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Query {
    PutAccount(Listing),
    /// Unless it is there.
    AddAccount(Listing),
    FindAccount {
        id: String,
    },
    RemoveAccount {
        id: String,
    },
    ListAccounts {
        prefix: String,
        from: String,
        limit: usize,
        /// A part of the id or the name.
        #[serde(default)]
        part: String,
    },
    /// Gives the key to `account` if its owner is `previous`, and answers with the owner after that.
    ClaimKey {
        hash: KeyHash,
        account: String,
        previous: Option<String>,
    },
    FindKey {
        hash: KeyHash,
    },
    MergePayment {
        id: String,
        news: Payment,
    },
    MergeSubscription {
        id: String,
        news: Subscription,
    },
    NoteDelivery(Delivery),
    ListDeliveries,
    /// A page of all but the listings, which an import makes anew.
    Export {
        from: String,
    },
    /// Merges Stripe's records and adds the others that are missing. Answers with those that differ.
    Restore(Vec<Entry>),
    /// A page of the `updates` for every payment and subscription.
    Replay {
        from: String,
    },
    /// These three are for [`OVERVIEW`].
    Report(Vec<Report>),
    Overview {
        from: Millis,
        to: Millis,
        step: Millis,
    },
    Counters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub id: String,
    pub name: Option<String>,
    pub created_at: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Found {
    pub accounts: Vec<Listing>,
    pub owner: Option<String>,
    pub payment: Payment,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscription: Option<Subscription>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deliveries: Vec<Delivery>,
    pub records: Vec<Entry>,
    /// What restored accounts are to be told of Stripe's events, each with its account.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub updates: Vec<(String, Admin)>,
    /// Where a listing, an export or a replay has stopped short.
    pub next: Option<String>,
    pub totals: Option<Breakdown>,
}

impl Message for Query {
    type Answer = Found;
}
