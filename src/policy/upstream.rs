//! Upstreams: where requests go, and how much of them each can take from all accounts together.

use super::limit::{Allowances, Limit, Quota};
use crate::base::units::Millis;
use serde::{Deserialize, Serialize};

/// The name of `[origin]` as an upstream.
pub const ORIGIN: &str = "origin";
/// The credential of an origin that names no `secrets`. It need not be set.
pub const ORIGIN_SECRET: &str = "WEIR_ORIGIN_TOKEN";
pub const LOCATIONS: [&str; 11] =
    ["wnam", "enam", "sam", "weur", "eeur", "apac", "apac-ne", "apac-se", "oc", "afr", "me"];
pub const MAX_WEIGHT: u64 = 1000;

#[derive(Clone, Debug)]
pub struct Upstream {
    pub name: String,
    pub url: Option<String>,
    /// The name of a service binding.
    pub binding: Option<String>,
    /// In lower case, as are `pass_headers` and `forward_headers`.
    pub token_header: String,
    pub timeout: Millis,
    /// Someone else's API, paid for with the operator's credential.
    pub third_party: bool,
    /// Further reply headers that clients may see.
    pub pass_headers: Vec<String>,
    /// Request headers that it gets although a third party usually does not.
    pub forward_headers: Vec<String>,
    pub strip_prefix: Option<String>,
    pub location_hint: Option<String>,
    pub capacity: Capacity,
}

/// All that an upstream's actor needs to know. It can be sent to an actor whose own policy is older.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Capacity {
    /// The names of its secrets. With none, it has one credential, whose name is empty.
    pub credentials: Vec<String>,
    /// The credentials share one capacity, where otherwise each has all of it.
    pub shared: bool,
    pub slots: Option<u64>,
    /// How long a job usually runs, for estimating waits.
    pub typical: Millis,
    pub limits: Vec<Limit>,
    pub allowances: Allowances,
    pub queue: u64,
    pub max_wait: Millis,
}

/// One entry of an `upstream` list.
#[derive(Clone, Debug)]
pub struct Target {
    pub upstream: String,
    /// That upstream's own name for the model.
    pub model: Option<String>,
}

impl Upstream {
    pub fn has_actor(&self) -> bool {
        self.capacity.slots.is_some() || !self.capacity.limits.is_empty()
    }

    /// It only names a capacity that lies behind the origin.
    pub fn is_behind_origin(&self) -> bool {
        self.name != ORIGIN && self.url.is_none() && self.binding.is_none()
    }
}

impl Capacity {
    pub fn quotas(&self) -> impl Iterator<Item = (&Limit, Quota<'_>)> {
        self.limits.iter().filter_map(|limit| Some((limit, Quota::merge(limit, &[&self.allowances])?)))
    }
}
