//! All that is known of one Stripe subscription. `stripe/subscription.rs` has the rules.

use crate::base::units::Millis;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// In the order in which they are believed, where nothing else tells which came last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    #[default]
    Incomplete,
    Trialing,
    PastDue,
    Active,
    /// Unpaid, paused, or in a state that weir does not know.
    Stopped,
    /// For good.
    Ended,
}

/// The subscription as one event shows it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    /// The event's time, to the second.
    pub at: Millis,
    /// False for the event of its creation, which comes before any other of the same second.
    pub is_update: bool,
    pub status: Status,
    /// The ids of its items' prices.
    pub prices: Vec<String>,
    /// Its invoices are not being collected.
    pub is_paused: bool,
    pub anchor: Option<Millis>,
    pub started: Option<Millis>,
    pub account: Option<String>,
    pub before: Before,
    /// It has an invoice, or will get one, that the event does not show as paid. It may be `active` all the same.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_invoiced: bool,
    /// Its current billing period and the length of a whole one, for the item that renews soonest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period: Option<Period>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<Millis>,
}

/// What an update says that it changed.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct Before {
    pub status: Option<Status>,
    pub prices: Option<Vec<String>>,
    pub is_paused: Option<bool>,
}

/// A billing month, or what an invoice's line has paid for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Period {
    pub start: Millis,
    pub end: Millis,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Subscription {
    /// Those of the latest second, or of its end.
    pub snapshots: BTreeSet<Snapshot>,
    /// Each with its price's id. A lookup key that has moved to a new price still counts for the old one.
    pub lookup_keys: BTreeSet<(String, String)>,
    /// The account that its Checkout session named.
    pub checkout: Option<String>,
    /// Every account that it has named.
    pub accounts: BTreeSet<String>,
    pub paid: BTreeSet<Period>,
    /// What prorations have paid for. They are apart, so that many of them cannot push a whole period out.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub prorated: BTreeSet<Period>,
    /// When the paid invoices were issued whose events left lines out.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub truncated_invoices: BTreeSet<Millis>,
    /// The time of the latest change of price that an invoice has paid for.
    pub paid_change: Millis,
    /// Rises with each change, so that the account can ignore a state that arrives late.
    pub revision: u64,
}

/// What an account is to know of a subscription.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SubscriptionState {
    pub id: String,
    pub revision: u64,
    pub status: Status,
    pub is_paused: bool,
    /// Each as its id, then its lookup keys.
    pub prices: Vec<Vec<String>>,
    pub anchor: Option<Millis>,
    pub started: Option<Millis>,
    pub changed_at: Millis,
    pub paid: BTreeSet<Period>,
    pub paid_change: Millis,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_invoiced: bool,
    /// An import sends it, so it is only for an account that was restored.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_replay: bool,
}
