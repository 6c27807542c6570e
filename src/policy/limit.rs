//! What a limit counts and over what time, and how much of it a plan, an account or a key allows.

use super::anchor::Anchor;
use crate::base::json::without_nulls;
use crate::base::units::{Micros, Millis};
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Limit {
    pub name: String,
    pub count: Count,
    pub by: Scope,
    pub window: Window,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Count {
    Requests,
    Tokens,
    /// Input that was not read from a cache.
    InputTokens,
    OutputTokens,
    /// Counted in micro-dollars.
    Usd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Account,
    Key,
    Model,
    /// The end user.
    User,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Window {
    Rolling(Millis),
    Fixed(Millis),
    Month,
    /// A policy has the default anchor, and each account puts in its own.
    BillingMonth(Anchor),
    Bucket(Millis),
}

impl Count {
    pub fn name(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Tokens => "tokens",
            Self::InputTokens => "input_tokens",
            Self::OutputTokens => "output_tokens",
            Self::Usd => "usd",
        }
    }

    /// An amount as operators write it, in the units that are counted.
    fn units(self, written: f64) -> u64 {
        if self == Self::Usd { (written * 1e6).round() as u64 } else { written as u64 }
    }

    /// The reverse of `units`, for replies.
    pub fn json(self, units: u64) -> Json {
        if self == Self::Usd { Micros::from_count(units).usd() } else { units.into() }
    }

    /// Such as `30 requests` or `$1.50`.
    pub fn describe(self, units: u64) -> String {
        match self {
            Self::Usd => format!("${}", Micros::from_count(units)),
            Self::Requests if units == 1 => "1 request".into(),
            _ => format!("{units} {}", self.name().replace('_', " ")),
        }
    }
}

impl Scope {
    pub fn name(self) -> &'static str {
        match self {
            Self::Account => "account",
            Self::Key => "key",
            Self::Model => "model",
            Self::User => "user",
        }
    }
}

impl Window {
    /// The start and the end of the UTC-aligned stretch of this length that holds `at`.
    pub fn aligned(self, at: Millis) -> (Millis, Millis) {
        let period = match self {
            Self::Rolling(period) | Self::Fixed(period) | Self::Bucket(period) => period,
            Self::Month => return Anchor::default().month(at),
            Self::BillingMonth(anchor) => return anchor.month(at),
        };
        // 1970 began on a Thursday, and weeks begin on Mondays.
        let shift = if period.0.is_multiple_of(Millis::DAY.times(7).0) { Millis::DAY.times(3) } else { Millis::ZERO };
        let elapsed = Millis((at + shift).0.checked_rem(period.0).unwrap_or(0));
        (at - elapsed, at + period - elapsed)
    }

    pub fn length(self, at: Millis) -> Millis {
        let (start, end) = self.aligned(at);
        end - start
    }

    pub fn longest(self) -> Millis {
        match self {
            Self::Rolling(period) | Self::Fixed(period) | Self::Bucket(period) => period,
            Self::Month | Self::BillingMonth(_) => Millis::DAY.times(31),
        }
    }

    pub fn kind(self) -> &'static str {
        match self {
            Self::Rolling(_) => "rolling",
            Self::Fixed(_) | Self::Month | Self::BillingMonth(_) => "fixed",
            Self::Bucket(_) => "bucket",
        }
    }

    /// The period as a policy writes it.
    pub fn per(self) -> String {
        match self {
            Self::Rolling(period) | Self::Fixed(period) | Self::Bucket(period) => period.written(),
            Self::Month => "month".into(),
            Self::BillingMonth(_) => "billing_month".into(),
        }
    }
}

/// A limit's numbers as written. A field that is left out falls through to the layer below.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Allowance {
    pub unlimited: bool,
    pub max: Option<f64>,
    pub burst: Option<f64>,
    pub then: Option<String>,
}

pub type Allowances = BTreeMap<String, Allowance>;

/// A limit's numbers in force, in the units that are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota<'a> {
    pub max: u64,
    /// The most that can ever be in use at once: a bucket's burst, else `max`.
    pub capacity: u64,
    pub then: Option<&'a str>,
    /// The account's, for a limit of billing months.
    pub anchor: Anchor,
}

impl<'a> Quota<'a> {
    /// Merges `layers` field by field, the first one winning. `None` is unlimited.
    pub fn merge(limit: &Limit, layers: &[&'a Allowances]) -> Option<Self> {
        let mut max = None;
        let mut burst = None;
        let mut then = None;
        for layer in layers.iter().filter_map(|layer| layer.get(&limit.name)) {
            if layer.unlimited && max.is_none() {
                return None;
            }
            max = max.or(layer.max);
            burst = burst.or(layer.burst);
            then = then.or(layer.then.as_deref());
        }
        let max = limit.count.units(max?);
        let burst = burst.filter(|_| matches!(limit.window, Window::Bucket(_)) && max > 0);
        Some(Self {
            max,
            capacity: burst.map_or(max, |burst| limit.count.units(burst)),
            then,
            anchor: Anchor::default(),
        })
    }

    /// The most that may be in use for `amount` to fit. A request that reserves nothing may still be charged
    /// when it settles, so it needs capacity too.
    pub fn room_level(&self, amount: u64) -> u64 {
        self.capacity.saturating_sub(amount.max(1))
    }
}

/// Allowances in the forms that `read_allowances` takes.
pub fn allowances_json(allowances: &Allowances) -> Json {
    let number = |n: f64| if n.fract() == 0.0 { Json::from(n as u64) } else { Json::from(n) };
    let one = |allowance: &Allowance| {
        let max = if allowance.unlimited { "unlimited".into() } else { allowance.max.map_or(Json::Null, number) };
        if allowance.burst.is_none() && allowance.then.is_none() {
            return max;
        }
        without_nulls(json!({ "max": max, "burst": allowance.burst.map(number), "then": allowance.then }))
    };
    Json::from_iter(allowances.iter().map(|(name, allowance)| (name.clone(), one(allowance))))
}
