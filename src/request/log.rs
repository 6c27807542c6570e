//! The one log line of a request. Each phase writes what it has learnt, and none can read it.
//! It never holds a key, a token, a query, or anything from a body but the model and a hash of the end user.

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use crate::protocol::command::{Demand, Outcome};
use crate::protocol::verdict::QuotaStatus;
use serde::Serialize;
use std::cell::RefCell;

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

#[derive(Default)]
pub struct Log(RefCell<Line>);

#[derive(Default, Serialize)]
pub struct Line {
    request_id: String,
    time: String,
    method: String,
    plan: Option<String>,
    pub account: Option<String>,
    key_id: Option<String>,
    /// A hash of the end user.
    #[serde(skip_serializing_if = "String::is_empty")]
    user: String,
    pub route: Option<String>,
    pub model: Option<String>,
    pub verdict: Verdict,
    status: u16,
    pub code: Option<Code>,
    limit: Option<String>,
    queued_ms: Millis,
    /// These three only where the policy has more than a plain origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attempts: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    upstream_queued_ms: Option<Millis>,
    /// For a request that has come as far as its account. A replay goes by it.
    #[serde(skip_serializing_if = "Option::is_none")]
    reserved: Option<Reserved>,
    pub tokens: Tokens,
    input_tokens: Tokens,
    cached_input_tokens: Tokens,
    output_tokens: Tokens,
    #[serde(skip_serializing_if = "Option::is_none")]
    session: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    #[serde(serialize_with = "as_usd")]
    pub cost_usd: Micros,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    estimated: bool,
    duration_ms: Millis,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
    /// The account books just what this line says. Of sessions and held jobs it tells the overview itself.
    #[serde(skip)]
    pub is_booked: bool,
}

#[derive(Serialize)]
struct Reserved {
    input_tokens: Tokens,
    output_tokens: Tokens,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    uncapped: bool,
    /// From the request's start until it was asked for, and from then until it was settled.
    after_ms: Millis,
    for_ms: Millis,
    #[serde(skip)]
    since: Millis,
}

fn as_usd<S: serde::Serializer>(cost: &Micros, serializer: S) -> Result<S::Ok, S::Error> {
    cost.usd().serialize(serializer)
}

impl Line {
    fn blame(&mut self, refusal: &Refusal) {
        self.code = Some(refusal.code);
        self.limit.clone_from(&refusal.limit);
    }
}

impl Log {
    pub fn route(&self, name: &str) {
        self.0.borrow_mut().route = Some(name.into());
    }

    pub fn account(&self, id: &str) {
        self.0.borrow_mut().account = Some(id.into());
    }

    pub fn key(&self, id: String) {
        self.0.borrow_mut().key_id = Some(id);
    }

    pub fn user(&self, hash: &str) {
        self.0.borrow_mut().user = hash.into();
    }

    pub fn model(&self, name: &str) {
        self.0.borrow_mut().model = (!name.is_empty()).then(|| name.into());
    }

    pub fn plan(&self, id: &str) {
        self.0.borrow_mut().plan = Some(id.into());
    }

    pub fn quota_status(&self, quota_status: &QuotaStatus) {
        self.plan(&quota_status.plan);
        let warning = |plan| format!("the assigned plan {plan} is not in the policy, so the ladder applies");
        self.0.borrow_mut().warning = quota_status.missing_plan.as_ref().map(warning);
    }

    pub fn session(&self, id: String) {
        self.0.borrow_mut().session = Some(id);
    }

    pub fn verdict(&self, verdict: Verdict) {
        self.0.borrow_mut().verdict = verdict;
    }

    /// Shadow mode has let it through.
    pub fn would_refuse(&self, refusal: &Refusal) {
        self.verdict(Verdict::WouldRefuse);
        self.0.borrow_mut().blame(refusal);
    }

    /// It ends in an error of weir's. One that was admitted keeps that verdict.
    pub fn refused(&self, refusal: &Refusal) {
        let mut line = self.0.borrow_mut();
        if line.verdict != Verdict::WouldRefuse {
            line.blame(refusal);
        }
        if line.verdict == Verdict::Served {
            line.verdict = Verdict::Refused;
        }
    }

    pub fn status(&self, status: u16) {
        self.0.borrow_mut().status = status;
    }

    pub fn queued(&self, span: Millis) {
        self.0.borrow_mut().queued_ms = span;
    }

    /// Once there has been an attempt, the line names the upstream of the last.
    pub fn headed_for(&self, upstream: &str) {
        let mut line = self.0.borrow_mut();
        if *line.attempts.get_or_insert(0) == 0 {
            line.upstream = Some(upstream.into());
        }
        line.upstream_queued_ms.get_or_insert_default();
    }

    pub fn attempt(&self, upstream: &str) {
        let mut line = self.0.borrow_mut();
        line.upstream = Some(upstream.into());
        *line.attempts.get_or_insert(0) += 1;
        line.upstream_queued_ms.get_or_insert_default();
    }

    pub fn queued_for_upstream(&self, span: Millis) {
        *self.0.borrow_mut().upstream_queued_ms.get_or_insert_default() += span;
    }

    pub fn fell_back(&self, from: &str, to: &str) {
        self.model(to);
        self.note(format!("fell back from {from}"));
    }

    /// The account is being asked for this, `after` the request's start.
    pub fn reserved(&self, demand: &Demand, since: Millis, after: Millis) {
        self.0.borrow_mut().reserved = Some(Reserved {
            input_tokens: demand.input,
            output_tokens: demand.output,
            uncapped: demand.output_is_guess,
            after_ms: after,
            for_ms: Millis::ZERO,
            since,
        });
    }

    pub fn charged(&self, usage: Usage, cost: Micros) {
        let mut line = self.0.borrow_mut();
        line.tokens = usage.total();
        line.input_tokens = usage.input;
        line.cached_input_tokens = usage.cached;
        line.output_tokens = usage.output;
        line.cost_usd = cost;
    }

    pub fn settled(&self, outcome: &Outcome, now: Millis) {
        let mut line = self.0.borrow_mut();
        line.is_booked = matches!(outcome, Outcome::Done(_) | Outcome::Failed(_));
        line.reserved.iter_mut().for_each(|reserved| reserved.for_ms = now - reserved.since);
    }

    /// The charge does not rest on the origin's own count.
    pub fn estimated(&self) {
        self.0.borrow_mut().estimated = true;
    }

    /// What an operator should know beyond the verdict.
    pub fn note(&self, note: impl Into<String>) {
        self.0.borrow_mut().note = Some(note.into());
    }

    pub fn finish(&self, request_id: &str, method: &str, started: Millis, now: Millis) -> Line {
        let request_id = request_id.into();
        let method = method.into();
        Line { request_id, time: started.timestamp(), method, duration_ms: now - started, ..self.0.take() }
    }
}
