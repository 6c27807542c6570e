//! The few prices that an account keeps in a lease, to hold money by. The edge knows the rest, and sends the exact cost
//! with the bill wherever these would give another.

use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use serde::{Deserialize, Serialize};

/// Token prices are for a million tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Price {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cached_input: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub minute: Option<Micros>,
}

impl Price {
    /// The dearer in each field.
    pub fn max(self, other: Self) -> Self {
        self.combine(other, Option::max)
    }

    /// For two models that may each run on the same tokens.
    pub fn plus(self, other: Self) -> Self {
        self.combine(other, |own, other| own.zip(other).map(|(own, other)| own + other).or(own).or(other))
    }

    fn combine(self, other: Self, of: fn(Option<Micros>, Option<Micros>) -> Option<Micros>) -> Self {
        Self {
            request: of(self.request, other.request),
            input: of(self.input, other.input),
            cached_input: of(self.cached_input, other.cached_input),
            output: of(self.output, other.output),
            minute: of(self.minute, other.minute),
        }
    }

    /// The cost of one request, rounded up once.
    pub fn of_usage(&self, usage: Usage) -> Micros {
        let cached = usage.cached.min(usage.input);
        let parts = [
            (usage.input - cached, self.input),
            (cached, self.cached_input.or(self.input)),
            (usage.output, self.output),
        ];
        let sum = parts.into_iter().fold(0, |sum: u128, (tokens, rate)| sum.saturating_add(product(tokens.0, rate)));
        self.request.unwrap_or_default() + Micros::from_count(sum.div_ceil(1_000_000))
    }

    /// The most output that keeps a request with this input within `budget`.
    pub fn output_within(&self, input: Tokens, budget: Micros) -> Tokens {
        let for_tokens = u128::from((budget - self.request.unwrap_or_default()).count()) * 1_000_000;
        let tokens = for_tokens.saturating_sub(product(input.0, self.input)).checked_div(product(1, self.output));
        Tokens(tokens.and_then(|tokens| tokens.try_into().ok()).unwrap_or(u64::MAX))
    }

    /// The cost of a session, by the second.
    pub fn of_duration(&self, duration: Millis) -> Micros {
        Micros::from_count(product(duration.ceil_seconds(), self.minute).div_ceil(60))
    }
}

fn product(quantity: u64, rate: Option<Micros>) -> u128 {
    u128::from(quantity) * u128::from(rate.map_or(0, Micros::count))
}
