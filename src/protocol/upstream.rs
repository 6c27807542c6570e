//! What an edge can ask of an upstream's actor, and what that answers.

use super::wire::{Message, Renewable};
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::policy::upstream::Capacity;
use crate::window::amounts::Amounts;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpstreamCommand {
    Acquire(Box<Acquire>),
    /// One long poll for all the waiters of an isolate. A turn is given again until it is among the `received`.
    Poll {
        edge: LeaseId,
        received: Vec<LeaseId>,
    },
    Renew {
        lease: LeaseId,
    },
    /// A session's running total. It is refused once a limit is spent.
    Use {
        lease: LeaseId,
        total: Amounts,
    },
    Settle {
        lease: LeaseId,
        outcome: UpstreamOutcome,
        observed: Option<Observation>,
    },
    /// Asks for an alert about an upstream that has no slots or limits, and so no leases.
    CredentialRefused {
        credential: String,
    },
    /// For the admin API. `capacity` is as in [`Acquire`].
    Report {
        upstream: String,
        capacity: Capacity,
        /// Credentials whose secrets are not set. They add no capacity.
        unset: Vec<String>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Acquire {
    pub upstream: String,
    pub lease: LeaseId,
    /// The isolate that will poll for its turn.
    pub edge: LeaseId,
    pub account: String,
    pub weight: u64,
    /// As this upstream calls it, folded.
    pub model: String,
    pub amounts: Amounts,
    /// The request named no cap, so its output may shrink to what a credential could ever hold.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub output_is_guess: bool,
    /// It takes its account's own credential, and waits for that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sticky: bool,
    /// It would rather be told that the upstream is [out of service](out_of_service) than wait for that to end.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_fallback: bool,
    /// Credentials that it must not get: their secret is not set, or it has tried them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub avoid: Vec<String>,
    pub patience: Patience,
    /// Sent after [`UpstreamReply::Undefined`]. It counts only where the actor's own policy lacks the upstream.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub capacity: Option<Capacity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Patience {
    /// It has another upstream to try, so it takes only room that is free now, with a healthy credential.
    Now,
    /// It cannot wait and has nowhere else to go, so it also takes what is being passed over.
    LastResort,
    /// It queues, and takes a credential that is being passed over if there is no other.
    Queue,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpstreamOutcome {
    /// Never sent: everything is returned.
    Left,
    /// It also ends a job that is held; with the default amounts, leaving its counts as they are.
    Done(Amounts),
    /// The job goes on after its reply, for at most this long.
    Held(Amounts, Millis),
}

/// What an attempt has shown of the upstream and its credential.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Observation {
    Worked,
    /// Unreachable, silent or 5xx.
    Failed,
    /// Or out of money.
    CredentialRefused,
    /// With the upstream's own wait.
    RateLimited(Millis),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpstreamReply {
    Granted(UpstreamGrant),
    /// Its turn will come through [`UpstreamCommand::Poll`].
    Queued,
    /// To one that does not queue. Nothing is kept.
    #[serde(rename = "no_room")]
    NoCapacity {
        is_healthy: bool,
    },
    Refused(Refusal),
    /// The lease id may have been used. Ask again with a new one of this time.
    Stale(Millis),
    /// The actor's policy is an older one, without this upstream. Ask again with its capacity, and a new lease id.
    Undefined,
    /// Giving a granted turn renews its lease.
    #[serde(rename = "turns")]
    Grants(Vec<(LeaseId, Result<UpstreamGrant, Refusal>)>),
    /// No turn has come. The actor keeps this reply back for that long, or until one does.
    Waiting(Millis),
    /// The lease holds nothing any more.
    Gone,
    Done,
    Data(Json),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct UpstreamGrant {
    /// The name of its secret.
    pub credential: String,
    /// What it holds could not turn its caller's next request away, so the reply's end need not wait for the settle.
    #[serde(rename = "is_roomy")]
    pub has_headroom: bool,
    /// What enforcing would have said, in shadow mode.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shadowed: Option<Refusal>,
}

/// For a request with a fallback, while the upstream is paused or a limit is spent for longer than `max_wait`.
pub fn out_of_service(wait: Millis) -> Refusal {
    Refusal::new(Code::UpstreamRateLimited, "The service behind this API is at its own limit.").wait(wait)
}

pub fn is_out_of_service(refusal: &Refusal) -> bool {
    refusal.code == Code::UpstreamRateLimited
}

impl UpstreamReply {
    /// Every refusal that it carries.
    pub fn refusals_mut(&mut self) -> impl Iterator<Item = &mut Refusal> {
        let (own, turns) = match self {
            Self::Refused(refusal) => (Some(refusal), None),
            Self::Grants(turns) => (None, Some(turns)),
            _ => (None, None),
        };
        own.into_iter().chain(turns.into_iter().flatten().filter_map(|(_, turn)| turn.as_mut().err()))
    }
}

impl Message for UpstreamCommand {
    type Answer = UpstreamReply;

    fn is_batchable(&self) -> bool {
        !matches!(self, Self::Poll { .. } | Self::Report { .. } | Self::CredentialRefused { .. })
    }

    fn is_vital(&self) -> bool {
        matches!(self, Self::Poll { .. } | Self::Renew { .. } | Self::Use { .. })
    }

    fn waits_on(&self) -> Option<LeaseId> {
        if let Self::Poll { edge, .. } = self { Some(*edge) } else { None }
    }
}

impl Renewable for UpstreamCommand {
    fn renew(lease: LeaseId) -> Self {
        Self::Renew { lease }
    }

    fn is_renewed(answer: &UpstreamReply) -> bool {
        matches!(answer, UpstreamReply::Done)
    }
}
