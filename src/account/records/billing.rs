//! An account's subscriptions and billing months, as they are stored.

use super::books::CreditGrant;
use crate::base::units::{Micros, Millis};
use crate::protocol::subscription::{Period, SubscriptionState};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Billing {
    pub version: u32,
    pub subscriptions: Vec<Subscribed>,
    /// The anchor of the subscription in force. It stays as it is while a plan is assigned.
    pub stripe_anchor: Option<Millis>,
    /// The month of included credit that is running.
    pub month: Option<Month>,
    /// Months that a new anchor cut short. Going back to one gives only what was left of it.
    pub interrupted: Vec<Month>,
    /// The plan that alerts last knew of.
    pub plan: Option<String>,
    pub before_lapse: Option<BeforeLapse>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscribed {
    #[serde(rename = "standing")]
    pub state: SubscriptionState,
    /// When it first gave a plan, under its present anchor, with no invoice to pay. That month needs none.
    pub since: Option<Millis>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Month {
    pub period: Period,
    pub funding: Funding,
    /// The plan's `included`.
    pub rate: Micros,
    /// What the month gives once it is paid for, after its changes of plan.
    pub worth: Micros,
    /// What it has added to the balance, less what has been taken back.
    pub given: Micros,
    /// The rate before an upgrade that no invoice has paid for, and when that was made.
    pub upgraded: Option<(Micros, Millis)>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Funding {
    /// The operator, by assigning the plan.
    Admin,
    /// The operator, by the policy or a token's claim.
    Ladder,
    /// With the subscription's id, and whether this month has the account's one trial credit.
    Trial(String, bool),
    /// With the ids of the subscription and of its price.
    Stripe(String, String),
}

/// How things stood before time last took or gave credit, in case the clock comes back.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct BeforeLapse {
    /// The time of the last of those changes.
    pub until: Millis,
    #[serde(rename = "lots")]
    pub grants: Vec<CreditGrant>,
    pub month: Option<Month>,
}
