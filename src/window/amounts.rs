//! One request in each of the units that limits count.

use crate::base::units::{Micros, Tokens};
use crate::base::usage::Usage;
use crate::policy::limit::Count;
use serde::{Deserialize, Serialize};

/// The default is no request at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Amounts {
    pub requests: u64,
    pub tokens: Tokens,
    /// Not read from a cache.
    pub input: Tokens,
    pub output: Tokens,
    pub money: Micros,
}

impl Amounts {
    pub fn of_request(usage: &Usage, money: Micros) -> Self {
        Self { requests: 1, tokens: usage.total(), input: usage.uncached_input(), output: usage.output, money }
    }

    /// The larger of the two in each unit.
    pub fn at_least(&self, other: &Self) -> Self {
        Self {
            requests: self.requests.max(other.requests),
            tokens: self.tokens.max(other.tokens),
            input: self.input.max(other.input),
            output: self.output.max(other.output),
            money: self.money.max(other.money),
        }
    }

    pub fn of(&self, count: Count) -> u64 {
        match count {
            Count::Requests => self.requests,
            Count::Tokens => self.tokens.0,
            Count::InputTokens => self.input.0,
            Count::OutputTokens => self.output.0,
            Count::Usd => self.money.count(),
        }
    }
}

/// Whether so little is `left` after a request of `amount` that the caller's next could be refused for what it holds.
pub fn is_near_limit(left: u64, amount: u64, capacity: u64) -> bool {
    const HEADROOM: u64 = 8;
    left < amount.saturating_mul(HEADROOM) || left < capacity / 2
}
