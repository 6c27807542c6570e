//! What an admin sets on an account.

use crate::base::json::{with, without_nulls};
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::limit::allowances_json;
use crate::policy::parse::limit::read_allowances;
use crate::policy::parse::node::{MAX_COUNT, Node, Read, Value};
use crate::policy::parse::plan::read_weight;
use crate::policy::parse::pool::read_sizes;
use crate::policy::parse::upstream::read_location;
use crate::policy::plan::Plan;
use crate::policy::plan::effective::Overrides;
use crate::policy::pool::sizes_json;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

const FIELDS: [&str; 12] = [
    "name",
    "plan",
    "plan_expires_at",
    "billing_anchor",
    "tier_override",
    "limits",
    "pools",
    "sessions",
    "weight",
    "timeout",
    "suspended",
    "location_hint",
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub name: Option<String>,
    pub plan: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plan_expires_at: Option<Millis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub billing_anchor: Option<Millis>,
    /// A plan's id, so that it survives new rungs on the ladder.
    pub tier_override: Option<String>,
    pub overrides: Overrides,
    pub timeout: Option<Millis>,
    pub suspended: bool,
    pub location_hint: Option<String>,
    pub created_at: Millis,
    /// What the latest token claimed, or the guests' plan.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claimed_plan: Option<String>,
    /// The claim that alerts go by, where members' tokens differ. It is empty for no claim.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub announced_claim: Option<String>,
    pub registration: Registration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Registration {
    #[default]
    Listed,
    /// Made by a token, and not yet known to be in the directory.
    Pending,
    /// Never listed, and gone once its windows are empty.
    Guest,
}

impl Settings {
    /// It holds until it expires, as long as the policy has it.
    pub fn assigned_plan<'a>(&self, policy: &'a Policy, at: Millis) -> Option<&'a Plan> {
        policy.plan(self.plan.as_deref()?).filter(|_| self.plan_expires_at.is_none_or(|expiry| at < expiry))
    }

    /// With the fields that `changes` gives. `null` clears one.
    pub fn changed(mut self, policy: &Policy, changes: &Json) -> Result<Self, Refusal> {
        let node = Node::from_json(changes);
        let plans: Vec<&str> = policy.plans().map(|plan| plan.id.as_str()).collect();
        for field in node.table(&FIELDS)?.entries()? {
            let key = field.key.as_str();
            match key {
                "name" => self.name = node.optional(key, Node::label)?,
                "plan" => self.plan = node.optional(key, |plan| plan.reference("plan", &plans))?,
                "plan_expires_at" => self.plan_expires_at = node.optional(key, read_time)?,
                "billing_anchor" => self.billing_anchor = node.optional(key, read_time)?,
                "tier_override" => self.tier_override = node.optional(key, |tier| read_tier(tier, policy))?,
                "limits" => self.overrides.limits = read_allowances(node.section(key), &policy.limits, &plans)?,
                "pools" => self.overrides.pools = read_sizes(node.section(key), &policy.pools)?,
                "sessions" => self.overrides.sessions = node.optional(key, |count| read_sessions(count, policy))?,
                "weight" => self.overrides.weight = node.optional(key, read_weight)?,
                "timeout" => self.timeout = node.optional(key, read_timeout)?,
                "suspended" => self.suspended = node.flag(key)?,
                _ => self.location_hint = node.optional(key, read_location)?,
            }
        }
        Ok(self)
    }

    /// In the forms that [`Self::changed`] takes.
    pub fn json(&self, policy: &Policy) -> Json {
        let always = json!({
            "name": self.name,
            "plan": self.plan,
            "tier_override": self.override_tier(policy),
            "limits": allowances_json(&self.overrides.limits),
            "pools": sizes_json(&self.overrides.pools),
            "sessions": self.overrides.sessions,
            "timeout": self.timeout.map(Millis::written),
            "suspended": self.suspended,
            "location_hint": self.location_hint,
        });
        let if_set = json!({
            "weight": self.overrides.weight,
            "plan_expires_at": self.plan_expires_at.map(Millis::timestamp),
            "billing_anchor": self.billing_anchor.map(Millis::timestamp),
        });
        with(always, without_nulls(if_set))
    }

    pub fn override_tier(&self, policy: &Policy) -> Option<usize> {
        policy.plan(self.tier_override.as_deref()?)?.tier
    }
}

fn read_tier(node: &Node, policy: &Policy) -> Read<String> {
    let ladder: Vec<&str> = policy.ladder().map(|plan| plan.id.as_str()).collect();
    let tier = node.count_in(0, ladder.len() as u64 - 1)?;
    Ok(ladder.get(tier as usize).copied().unwrap_or_default().into())
}

fn read_sessions(node: &Node, policy: &Policy) -> Read<u64> {
    let sessions = policy.sessions.as_ref().ok_or_else(|| node.mistake("the policy has no [sessions]"))?;
    node.count_in(0, sessions.per_account_ceiling.unwrap_or(MAX_COUNT))
}

/// A duration, or a number of seconds.
fn read_timeout(node: &Node) -> Read<Millis> {
    node.count_in(1, 86_400).map(Millis::seconds).or_else(|_| node.duration())
}

pub fn read_time(node: &Node) -> Read<Millis> {
    let time = match &node.value {
        // Beyond this, the number was meant as milliseconds.
        Value::Number(seconds) if (0.0..1e11).contains(seconds) => Some(Millis((seconds * 1e3) as u64)),
        Value::Text(text) => Millis::from_timestamp(text),
        _ => None,
    };
    time.ok_or_else(|| node.expected("an RFC 3339 time, such as \"2030-01-31T00:00:00Z\", or Unix seconds"))
}
