//! What an account answers.

use super::session::{Reason, Session};
use crate::base::id::LeaseId;
use crate::base::json::JsonText;
use crate::base::refusal::Refusal;
use crate::base::units::{Millis, Tokens};
use crate::policy::limit::Count;
use crate::window::amounts::Amounts;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub reply: Reply,
    /// For a command from a valid key.
    #[serde(rename = "standing", skip_serializing_if = "Option::is_none")]
    pub quota_status: Option<QuotaStatus>,
    /// The upstreams' leases of the held jobs that this command has ended, for the edge to settle.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub released: Vec<HeldSlot>,
}

/// A held job's lease at an upstream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldSlot {
    pub upstream: String,
    pub lease: LeaseId,
    pub amounts: Amounts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Admitted(Grant),
    Refused(Refusal),
    /// An earlier request with this idempotency key has the answer.
    Replay(Kept),
    /// The lease id may have been used. Ask again with a new one of this time.
    Stale(Millis),
    /// The actor's policy lacks a limit or pool that the admit names. Ask again with their definitions.
    Undefined,
    /// Nothing has changed. The actor keeps this reply back for that long, or until the lease is woken.
    Waiting(Millis),
    Ended(Reason),
    /// The lease holds nothing any more.
    Gone,
    Done,
    /// The body of a reply from one of weir's own endpoints.
    Data(JsonText),
}

impl Reply {
    pub fn data(body: impl Serialize) -> Self {
        Self::Data(JsonText::of(&body))
    }

    /// For a reply that is not the one hoped for.
    pub fn into_refusal(self) -> Refusal {
        if let Self::Refused(refusal) = self { refusal } else { Refusal::unavailable() }
    }

    /// For a command that answers with a reply's body.
    pub fn into_data(self) -> Result<JsonText, Refusal> {
        match self {
            Self::Data(json) => Ok(json),
            Self::Done => Ok(JsonText::default()),
            other => Err(other.into_refusal()),
        }
    }

    /// The refusal that was made, or that only shadow mode prevented.
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            Self::Admitted(grant) => grant.shadowed.as_ref(),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Grant {
    /// It has a place in the queue, and must wait for a slot.
    pub queued: bool,
    /// The caller's next request could be refused for what this one holds, so the reply's end waits for the settle.
    #[serde(rename = "tight")]
    pub near_limit: bool,
    /// Its share of an upstream, if that is not 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u64>,
    /// The output that was reserved, for a demand that lets it shrink.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<Tokens>,
    /// The account's own origin timeout.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Millis>,
    /// What enforcing would have said. Such a lease holds nothing and is charged nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shadowed: Option<Refusal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<Box<Session>>,
    /// For a session's socket, which comes with no key and so gets no quota status.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kept {
    Reply(KeptReply),
    Session(Box<Session>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeptReply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    /// In base64.
    pub body: String,
}

impl KeptReply {
    /// As it is stored.
    pub fn size(&self) -> usize {
        self.headers.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() + self.body.len()
    }
}

/// What the rate-limit headers are made from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct QuotaStatus {
    pub plan: String,
    pub tier: Option<usize>,
    pub gauges: Vec<Gauge>,
    /// The account is assigned a plan that the policy no longer has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_plan: Option<String>,
    /// A token made the account at this time, and the directory has yet to hear of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unlisted: Option<Millis>,
}

/// One limit as a caller finds it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gauge {
    pub name: String,
    pub count: Count,
    pub max: u64,
    pub remaining: u64,
    /// Until nothing is in use.
    pub reset: Millis,
    /// Until less is in use.
    pub next: Millis,
}
