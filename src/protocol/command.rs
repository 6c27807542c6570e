//! What an edge can ask of an account.

use super::backup::Restore;
use super::payment::PaymentTotals;
use super::principal::{KeyHash, Principal};
use super::session::{Reason, SessionAsk, TokenBill};
use super::subscription::SubscriptionState;
use super::verdict::{Answer, HeldSlot, KeptReply, Reply};
use super::wire::{Message, Renewable};
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use crate::policy::plan::definition::Definition;
use crate::policy::price::Price;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    Admit(Box<Admit>),
    /// Keeps a waiter's place, or takes the slot that it has been offered.
    Wait {
        lease: LeaseId,
    },
    Renew {
        lease: LeaseId,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        dispatch: Option<Dispatch>,
    },
    /// Moves a running job to its model's fallback.
    Move {
        lease: LeaseId,
        demand: Demand,
        /// It was never sent under the model that it leaves.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_unsent: bool,
    },
    Settle {
        lease: LeaseId,
        outcome: Outcome,
        keep: Option<Keep>,
        /// With [`Outcome::Held`]. The answer is then [`Reply::Gone`] if the job has ended already.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        slots: Vec<HeldSlot>,
    },
    /// Checks a key and reads its quota status, spending nothing. `complaint` is the edge's own refusal, for the record.
    Peek {
        caller: Principal,
        route: String,
        limits: Vec<String>,
        model: String,
        #[serde(default, skip_serializing_if = "String::is_empty")]
        user: String,
        complaint: Option<Refusal>,
        /// For a refusal that the edge has repeated by itself: how often.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        times: Option<u64>,
    },
    /// An admitted request has been refused after all, by a queue or an upstream.
    ToldToWait {
        fingerprint: Fingerprint,
        wait: Millis,
    },
    Limits {
        caller: Principal,
        #[serde(default, skip_serializing_if = "String::is_empty")]
        user: String,
    },
    /// The directory has the account that a token made.
    Listed,
    /// From the edge that relays a session.
    Socket {
        lease: LeaseId,
        event: SocketEvent,
    },
    Sessions {
        caller: Principal,
        call: SessionCall,
    },
    Admin(Admin),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admit {
    pub lease: LeaseId,
    pub caller: Principal,
    pub route: String,
    pub demand: Demand,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency: Option<Idempotency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<SessionAsk>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Fingerprint>,
    /// Empty until the actor asks for them. Release 1 sends none, and cannot be asked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub definitions: Option<Vec<Definition>>,
}

impl Admit {
    /// A repeat under an idempotency key may have a kept reply, and a session's verdict rests on more than its demand.
    pub fn is_plain(&self) -> bool {
        self.idempotency.is_none() && self.session.is_none()
    }
}

/// What a request needs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Demand {
    pub limits: Vec<String>,
    pub model: String,
    /// A hash of the end user. Requests that name none share the empty one.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub user: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    pub price: Price,
    pub input: Tokens,
    pub output: Tokens,
    /// The request named no cap, so `output` may shrink to what the plan could ever hold.
    pub output_is_guess: bool,
    /// The origin will be sent the output that is reserved, which may shrink to this for want of money.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub least_output: Option<Tokens>,
}

/// Told only of a request that has had to wait for an upstream. Of any other, the account assumes that it was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Dispatch {
    Waiting,
    Sent,
}

/// What tells a hard retry: hashes of the key with the end user, and of the path with the body.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint {
    pub sender: String,
    pub request: String,
}

/// Hashes of an `Idempotency-Key` with its path, and of the request's body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Idempotency {
    pub key: String,
    pub body: String,
}

/// A reply to give again to repeats of its request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keep {
    pub key: String,
    pub reply: KeptReply,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Never reached the origin: everything is returned.
    Left,
    /// Counts as a request with these tokens, and costs no money.
    Failed(Usage),
    Done(Bill),
    /// The job goes on after its reply, for at most this long.
    Held(Bill, Millis),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Bill {
    pub usage: Usage,
    /// In place of the lease's price: the origin's own figure, or the edge's from the whole price list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost: Option<Micros>,
}

impl Bill {
    pub fn cost_at(&self, price: &Price) -> Micros {
        self.cost.unwrap_or_else(|| price.of_usage(self.usage))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SocketEvent {
    /// Spends the one-time token. `attempt` tells a repeat of this command from a second use.
    Connect {
        attempt: LeaseId,
    },
    /// The origin has accepted.
    Opened,
    /// Renews the lease, and tells how long the client has sent no frame.
    Watch {
        quiet_for: Millis,
        /// How long it has been idle, where `idle_without` makes that another time.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        idle_for: Option<Millis>,
    },
    Used(TokenBill),
    Closed(Reason),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SessionCall {
    List { only_live: bool, cursor: String },
    Read(LeaseId),
    Heartbeat(LeaseId),
    End(LeaseId),
}

/// `changes` and `fields` are the JSON bodies of the admin API.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Admin {
    Configure { changes: Json },
    Read,
    Delete,
    AddKey { hash: KeyHash, hint: String, fields: Json },
    ChangeKey { id: String, fields: Json },
    RevokeKey { id: String },
    Keys { cursor: String },
    Credit { fields: Json },
    SyncPayment(PaymentTotals),
    SyncSubscription(SubscriptionState),
    Ledger { cursor: String },
    Usage { from: Millis, to: Option<Millis>, cursor: String },
    Refusals,
    Export { cursor: String },
    Restore(Restore),
    Sessions(SessionCall),
    SettleJob { lease: LeaseId, fields: Json },
}

impl Command {
    pub fn settle(lease: LeaseId, outcome: Outcome) -> Self {
        Self::Settle { lease, outcome, keep: None, slots: Vec::new() }
    }
}

impl Message for Command {
    type Answer = Answer;

    fn is_batchable(&self) -> bool {
        match self {
            Self::Admit(admit) => admit.is_plain(),
            Self::Renew { dispatch, .. } => *dispatch == Some(Dispatch::Waiting),
            _ => matches!(self, Self::Settle { keep: None, .. }),
        }
    }

    fn is_bulky(&self) -> bool {
        match self {
            Self::Admit(admit) => admit.idempotency.is_some(),
            _ => matches!(self, Self::Sessions { call: SessionCall::List { .. }, .. }),
        }
    }

    fn is_vital(&self) -> bool {
        matches!(self, Self::Wait { .. } | Self::Renew { .. } | Self::Socket { .. })
    }

    fn waits_on(&self) -> Option<LeaseId> {
        match self {
            Self::Wait { lease } | Self::Socket { lease, event: SocketEvent::Watch { .. } } => Some(*lease),
            _ => None,
        }
    }
}

impl Renewable for Command {
    fn renew(lease: LeaseId) -> Self {
        Self::Renew { lease, dispatch: None }
    }

    fn is_renewed(answer: &Answer) -> bool {
        matches!(answer.reply, Reply::Done)
    }
}
