//! What counts as service at an upstream: whatever is scarce there.

use super::lease::ServiceCharge;
use super::queue::share::QueueClocks;
use crate::base::units::Millis;
use crate::policy::limit::{Count, Limit};
use crate::policy::upstream::Capacity;
use crate::window::amounts::Amounts;

/// The usual job is a moving mean over about this many.
const MEMORY: u64 = 8;
const SECOND: Millis = Millis::seconds(1);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Measure {
    /// Of the kinds that are limited, over the shortest of those limits' periods.
    Tokens(Count, Millis),
    SlotTime,
    #[default]
    Requests,
}

#[derive(Default)]
pub struct Service {
    pub measure: Measure,
    /// The service of a usual job, once one has ended.
    usual: Option<u64>,
}

pub fn counts_tokens(limit: &Limit) -> bool {
    matches!(limit.count, Count::Tokens | Count::InputTokens | Count::OutputTokens)
}

impl Service {
    pub fn new(capacity: &Capacity, now: Millis) -> Self {
        let token_limits = capacity.limits.iter().filter(|limit| counts_tokens(limit));
        let tokens = token_limits
            .map(|limit| (limit.count, limit.window.length(now)))
            .reduce(|one, other| (if one.0 == other.0 { one.0 } else { Count::Tokens }, one.1.min(other.1)));
        let measure = match tokens {
            Some((count, period)) => Measure::Tokens(count, period),
            None if capacity.slots.is_some() => Measure::SlotTime,
            None => Measure::Requests,
        };
        Self { measure, usual: None }
    }

    /// The service in a millisecond of one slot.
    pub fn slot_rate(&self) -> u64 {
        (self.measure == Measure::SlotTime).into()
    }

    /// How far the count of a running job's time may lag. It keeps the counting to a few steps for each job.
    pub fn grain(&self) -> Millis {
        Millis(self.usual.unwrap_or(0) / MEMORY).min(SECOND)
    }

    /// The service in `amounts`, apart from time, which the queue counts as it passes.
    pub fn of(&self, amounts: &Amounts) -> u64 {
        match self.measure {
            Measure::Tokens(count, _) => amounts.of(count),
            Measure::SlotTime => 0,
            Measure::Requests => amounts.requests,
        }
    }

    /// A request is spent once it is granted. If it were only expected, an account that comes back would go ahead by
    /// all that the others have running.
    pub fn known_at_start(&self, amounts: &Amounts) -> u64 {
        if self.measure == Measure::Requests { amounts.requests } else { 0 }
    }

    /// What a job counts for while it runs.
    pub fn expected(&self, amounts: &Amounts) -> u64 {
        match (self.measure, self.of(amounts)) {
            (Measure::SlotTime, _) => self.usual.unwrap_or(SECOND.0).max(1),
            (_, 0) => self.usual.unwrap_or(1),
            (_, service) => service,
        }
    }

    /// What is still to be charged for a job that has ended, having used `amounts`.
    pub fn at_end(&mut self, charge: &ServiceCharge, amounts: &Amounts, clocks: QueueClocks) -> u64 {
        let was_sent = amounts.requests > 0;
        match self.measure {
            Measure::Tokens(_, period) => {
                let used = self.of(amounts);
                if used > 0 {
                    self.learn(used);
                }
                // A request that uses no tokens would otherwise always be first.
                let used = if was_sent { self.expected(amounts) } else { 0 };
                let unreported = used.saturating_sub(charge.reported);
                // Tokens that were reserved and not used were kept from those who waited meanwhile.
                let kept_for = (clocks.contended - charge.contended).min(period);
                let kept = u128::from(charge.expected.saturating_sub(unreported)) * u128::from(kept_for.0);
                unreported.saturating_add((kept / u128::from(period.0.max(1))) as u64)
            }
            Measure::SlotTime => {
                if let Some(started) = charge.started.filter(|_| was_sent) {
                    // One long session must not make every job look like one.
                    self.learn((clocks.now - started).min(Millis::MINUTE).0);
                }
                0
            }
            Measure::Requests => amounts.requests.saturating_sub(charge.reported),
        }
    }

    fn learn(&mut self, service: u64) {
        let mean = |usual: u64| usual.saturating_mul(MEMORY - 1).saturating_add(service) / MEMORY;
        self.usual = Some(self.usual.map_or(service, mean));
    }
}
