//! Keeps a flood of refused requests away from the actor, by repeating its verdict for a moment.

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::limit::Count;
use crate::protocol::command::{Admit, Demand};
use crate::protocol::verdict::QuotaStatus;
use lru::LruCache;
use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::ops::Range;

/// Refusals of one key within a second.
const THRESHOLD: u32 = 40;
const SECOND: Millis = Millis::seconds(1);
const MAX_KEYS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

#[derive(Default)]
struct Flood {
    /// Refusals in the second that began then.
    count: (Millis, u32),
    /// Until then, the key is taken to be flooding.
    until: Millis,
    verdict: Option<CachedRefusal>,
    /// Repeats that the account has not been told of.
    untold: u64,
}

struct CachedRefusal {
    /// No later than when the actor gave it.
    asked_at: Millis,
    /// No earlier than that.
    answered_at: Millis,
    demand: Demand,
    counts_requests: bool,
    refusal: Refusal,
    quota_status: QuotaStatus,
}

thread_local! {
    static FLOODS: RefCell<LruCache<String, Flood>> = RefCell::new(LruCache::new(MAX_KEYS));
}

/// One end user's verdict says nothing of another's, nor one token's of a token with another plan.
fn sender(admit: &Admit) -> String {
    let plan = admit.caller.token_caller().and_then(|token_caller| token_caller.plan.as_deref());
    [admit.caller.fingerprint(), &admit.demand.user, plan.unwrap_or_default()].concat()
}

impl Flood {
    fn count(&mut self, now: Millis) {
        let (since, count) = self.count;
        self.count = if (since..since + SECOND).contains(&now) { (since, count.saturating_add(1)) } else { (now, 1) };
        if self.count.1 >= THRESHOLD {
            self.until = now + SECOND;
        }
    }
}

impl CachedRefusal {
    /// A smaller request is refused by a request limit just the same, and by no other limit for longer.
    fn covers(&self, demand: &Demand) -> bool {
        let own = &self.demand;
        let is_smaller = self.counts_requests && demand.input <= own.input && demand.output <= own.output;
        let same_kind = (&own.limits, &own.model, &own.pool, own.price, own.output_is_guess, own.least_output)
            == (&demand.limits, &demand.model, &demand.pool, demand.price, demand.output_is_guess, demand.least_output);
        same_kind && (is_smaller || (demand.input, demand.output) == (own.input, own.output))
    }
}

pub struct Repeat {
    pub refusal: Refusal,
    pub quota_status: QuotaStatus,
    /// Its request is to tell the account, a little later, of this repeat and those that follow.
    pub is_first: bool,
}

pub fn repeat(admit: &Admit, now: Millis) -> Option<Repeat> {
    FLOODS.with_borrow_mut(|floods| {
        let flood = floods.get_mut(&sender(admit)).filter(|flood| now < flood.until && admit.is_plain())?;
        let verdict = flood.verdict.as_ref().filter(|verdict| verdict.covers(&admit.demand))?;
        let wait = verdict
            .refusal
            .wait
            .filter(|wait| (verdict.asked_at..verdict.asked_at + SECOND.min(*wait)).contains(&now))?;
        let age = now - verdict.answered_at;
        let refusal = verdict.refusal.clone().wait(wait - age);
        let mut quota_status = verdict.quota_status.clone();
        for gauge in &mut quota_status.gauges {
            gauge.reset -= age;
            gauge.next -= age;
        }
        flood.count(now);
        flood.untold += 1;
        Some(Repeat { refusal, quota_status, is_first: flood.untold == 1 })
    })
}

pub fn take_untold(admit: &Admit) -> u64 {
    FLOODS.with_borrow_mut(|floods| floods.get_mut(&sender(admit)).map_or(0, |flood| std::mem::take(&mut flood.untold)))
}

/// `times` run from when the actor was asked to when it answered.
pub fn record(policy: &Policy, admit: &Admit, refusal: &Refusal, quota_status: &QuotaStatus, times: Range<Millis>) {
    if refusal.code != Code::RateLimitExceeded || !admit.is_plain() {
        return;
    }
    let Range { start: asked_at, end: answered_at } = times;
    let limit = refusal.limit.as_deref().and_then(|name| policy.limit(name));
    FLOODS.with_borrow_mut(|floods| {
        let flood = floods.get_or_insert_mut(sender(admit), Flood::default);
        flood.count(answered_at);
        flood.verdict = (answered_at < flood.until).then(|| CachedRefusal {
            asked_at,
            answered_at,
            demand: admit.demand.clone(),
            counts_requests: limit.is_some_and(|limit| limit.count == Count::Requests),
            refusal: refusal.clone(),
            quota_status: quota_status.clone(),
        });
    });
}
