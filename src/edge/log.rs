//! The one log line of a request. It never holds a key, a token, a query or anything from a body but the model.

use super::call::{Call, Notes};
use crate::account::store::to_json;
use crate::account::verdict::Refusal;
use crate::host;
use crate::policy::errors::Code;
use crate::policy::units::{Micros, Millis, Tokens};
use serde::Serialize;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// By one of weir's own endpoints.
    #[default]
    Served,
    Admitted,
    Refused,
    /// Forwarded by shadow mode; `code` and `limit` say what enforcing would have done.
    WouldRefuse,
    /// Forwarded while the account's actor could not be reached.
    Unmetered,
    Replayed,
}

#[derive(Default, Serialize)]
pub struct LogLine {
    pub account: Option<String>,
    pub key_id: Option<String>,
    /// For a session's socket, which comes with a token and so has no standing.
    #[serde(skip)]
    pub plan: Option<String>,
    pub route: Option<String>,
    pub model: Option<String>,
    pub verdict: Verdict,
    pub status: u16,
    pub code: Option<Code>,
    pub limit: Option<String>,
    pub queued_ms: Millis,
    pub tokens: Tokens,
    #[serde(skip)]
    pub cost: Micros,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
    /// What an operator should know beyond the verdict.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

impl LogLine {
    pub fn blame(&mut self, refusal: &Refusal) {
        (self.code, self.limit) = (Some(refusal.code), refusal.limit.clone());
    }
}

#[derive(Serialize)]
struct Whole<'a> {
    request_id: &'a str,
    method: &'a str,
    plan: Option<&'a str>,
    #[serde(flatten)]
    line: &'a LogLine,
    cost_usd: serde_json::Value,
    duration_ms: Millis,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

pub fn write(call: &Call, notes: &Notes) {
    let standing = notes.standing.as_ref();
    let missing_plan = standing.and_then(|standing| standing.missing_plan.as_ref());
    let whole = Whole {
        request_id: &call.id,
        method: &call.method,
        plan: standing.map(|standing| standing.plan.as_str()).or(notes.log.plan.as_deref()),
        line: &notes.log,
        cost_usd: notes.log.cost.usd(),
        duration_ms: host::now() - call.started,
        warning: missing_plan
            .map(|plan| format!("the assigned plan {plan} is not in the policy, so the ladder applies")),
    };
    host::log_request(&to_json(&whole), &call.config.analytics);
}
