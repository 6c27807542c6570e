//! A realtime session, as the edge asks for it and as callers read it.

use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::json::{JsonText, to_json};
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::base::usage::Usage;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeMap;

const ID_PREFIX: &str = "sess_";

/// A new session's fields, as the edge has checked them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionAsk {
    pub duration: Option<Millis>,
    pub idle_timeout: Option<Millis>,
    pub metadata: JsonText,
    /// The model's name as the origin must get it.
    pub origin_model: Option<String>,
    /// It connects in the same step, and gets no token.
    pub direct: bool,
    /// Its tokens have a price, and nothing is held for them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub needs_balance: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    ClientClosed,
    OriginClosed,
    Deleted,
    MaxDuration,
    IdleTimeout,
    HeartbeatTimeout,
    TokenExpired,
    KeyRevoked,
    AccountSuspended,
    NoCapacity,
    InsufficientBalance,
    RateLimitExceeded,
}

impl Reason {
    pub fn name(self) -> String {
        to_json(&self).replace('"', "")
    }
}

/// The tokens of a session since it began, and their cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TokenBill {
    pub usage: Usage,
    pub cost: Micros,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub id: LeaseId,
    pub key: String,
    pub model: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub user: String,
    pub ask: SessionAsk,
    pub heartbeat_interval: Option<Millis>,
    pub created_at: Millis,
    pub token_expires: Option<Millis>,
    pub connected_at: Option<Millis>,
    pub end: Option<(Millis, Reason)>,
    pub charged_for: Millis,
    /// Of its time.
    pub cost: Micros,
    /// The tokens that have been charged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub used: Option<TokenBill>,
    /// Let through by shadow mode alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_shadowed: bool,
    /// Its plan was not prepaid.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unbilled: bool,
    /// It ended when the account had no room left for ended sessions, so it is kept only briefly.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_brief: bool,
    /// That of its lease.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Option<String>,
}

impl Session {
    pub fn json(&self) -> JsonText {
        let seconds =
            |span: Millis| if span.0.is_multiple_of(1000) { json!(span.0 / 1000) } else { json!(span.0 as f64 / 1e3) };
        let (status, reason, code) = match (self.end, self.connected_at) {
            (Some((_, Reason::NoCapacity)), _) => ("failed", None, Some(Reason::NoCapacity)),
            (Some((_, reason)), _) => ("ended", Some(reason), None),
            (None, Some(_)) => ("active", None, None),
            (None, None) => ("pending", None, None),
        };
        let expires_at = self.connected_at.map_or(self.token_expires, |start| Some(start + self.ask.duration?));
        let own = json!({
            "object": "session",
            "id": public_id(self.id),
            "status": status,
            "reason": reason,
            "code": code,
            "key_id": self.key,
            "model": Some(&self.model).filter(|model| !model.is_empty()),
            "max_duration_seconds": self.ask.duration.map(seconds),
            "idle_timeout_seconds": self.ask.idle_timeout.map(seconds),
            "heartbeat_interval_seconds": self.heartbeat_interval.map(seconds),
            "created_at": self.created_at.timestamp(),
            "expires_at": expires_at.map(Millis::timestamp),
            "connected_at": self.connected_at.map(Millis::timestamp),
            "ended_at": self.end.map(|(at, _)| at.timestamp()),
            "duration_seconds": self.end.map(|_| self.charged_for.ceil_seconds()),
            "cost_usd": self.end.map(|_| (self.cost + self.used.map_or(Micros::ZERO, |used| used.cost)).usd()),
        });
        JsonText::of(&own).with(&BTreeMap::from([("metadata", &self.ask.metadata)]))
    }
}

pub fn public_id(lease: LeaseId) -> String {
    format!("{ID_PREFIX}{lease}")
}

pub fn no_session() -> Refusal {
    Refusal::new(Code::NotFound, "There is no such session.")
}

pub fn parse_id(text: &str) -> Result<LeaseId, Refusal> {
    text.strip_prefix(ID_PREFIX).and_then(LeaseId::parse).ok_or_else(no_session)
}
