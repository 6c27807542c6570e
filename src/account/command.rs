//! What an edge can ask of an account. Every command is safe to repeat.
//!
//! During a deploy a new edge talks to an old actor, so unknown fields are ignored and new ones need defaults.

use super::id::LeaseId;
use super::payment::PaymentTotals;
use super::session::{Reason, SessionAsk};
use super::verdict::{KeptReply, Refusal};
use crate::policy::price::Price;
use crate::policy::units::{Micros, Millis, Tokens, Usage};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value as Json;

/// Rises only with a change that an older actor would misread.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    command: T,
    /// No client is waiting for the answer.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    unhurried: bool,
}

/// One line of JSON.
pub fn encode(command: &impl Serialize, unhurried: bool) -> String {
    super::store::to_json(&Versioned { version: VERSION, command, unhurried })
}

/// With whether it is unhurried.
pub fn decode<T: DeserializeOwned>(line: &str) -> Option<(T, bool)> {
    let read: Versioned<T> = serde_json::from_str(line).ok()?;
    (read.version <= VERSION).then_some((read.command, read.unhurried))
}

/// A key's SHA-256 in hex. The key itself never leaves the edge.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct KeyHash(pub String);

impl KeyHash {
    pub fn id(&self) -> String {
        ["key_", self.0.get(..16).unwrap_or_default()].concat()
    }
}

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
    },
    /// Moves a running job to its model's fallback.
    Move {
        lease: LeaseId,
        demand: Demand,
    },
    Settle {
        lease: LeaseId,
        outcome: Outcome,
        keep: Option<Keep>,
    },
    /// Checks a key and reads its standing, spending nothing. `complaint` is the edge's own refusal, for the record.
    Peek {
        caller: KeyHash,
        route: String,
        limits: Vec<String>,
        model: String,
        complaint: Option<Refusal>,
    },
    Limits {
        caller: KeyHash,
    },
    /// From the edge that relays a session.
    Socket {
        lease: LeaseId,
        event: SocketEvent,
    },
    Sessions {
        caller: KeyHash,
        call: SessionCall,
    },
    Admin(Admin),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admit {
    pub lease: LeaseId,
    pub caller: KeyHash,
    pub route: String,
    pub demand: Demand,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency: Option<Idempotency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<SessionAsk>,
}

/// What a request needs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Demand {
    pub limits: Vec<String>,
    pub model: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    pub price: Price,
    pub input: Tokens,
    pub output: Tokens,
    /// The request named no cap, so `output` may shrink to what the plan could ever hold.
    pub output_is_guess: bool,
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
    /// The origin's own figure, in place of the price.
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
    },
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
    Ledger { cursor: String },
    Usage { from: Millis, to: Option<Millis>, cursor: String },
    Refusals,
    Sessions(SessionCall),
    SettleJob { lease: LeaseId, fields: Json },
}

/// The caller behind a command, and the limits that its reply's headers describe.
pub(super) struct Subject<'a> {
    pub caller: &'a KeyHash,
    /// Empty outside the policy's routes; the headers then describe every limit.
    pub route: &'a str,
    pub limits: &'a [String],
    pub model: &'a str,
    pub complaint: Option<&'a Refusal>,
}

impl Command {
    pub(super) fn subject(&self) -> Option<Subject<'_>> {
        let plain = |caller| Subject { caller, route: "", limits: &[], model: "", complaint: None };
        match self {
            Self::Admit(admit) => {
                let Admit { caller, route, demand, .. } = &**admit;
                Some(Subject { route, limits: &demand.limits, model: &demand.model, ..plain(caller) })
            }
            Self::Peek { caller, route, limits, model, complaint } => {
                Some(Subject { caller, route, limits, model, complaint: complaint.as_ref() })
            }
            Self::Limits { caller } | Self::Sessions { caller, .. } => Some(plain(caller)),
            _ => None,
        }
    }

    /// The lease whose waking ends a [`super::verdict::Reply::Waiting`].
    pub fn waits_on(&self) -> Option<LeaseId> {
        match self {
            Self::Wait { lease } | Self::Socket { lease, event: SocketEvent::Watch { .. } } => Some(*lease),
            _ => None,
        }
    }
}
