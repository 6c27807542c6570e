//! Merges the events of one subscription, in any order and any number of times, and works out what it gives.

use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::plan::Plan;
use crate::protocol::subscription::{Before, Period, Snapshot, Status, Subscription, SubscriptionState};
use std::collections::BTreeSet;

/// Each set keeps this many members, its greatest.
const MAX_KEPT: usize = 24;
pub const AVERAGE_MONTH: Millis = Millis::seconds(365 * 86_400 / 12);

impl Status {
    pub fn gives_plan(self) -> bool {
        matches!(self, Self::Trialing | Self::PastDue | Self::Active)
    }
}

impl Snapshot {
    fn rank(&self) -> (bool, Millis) {
        (self.status == Status::Ended, self.at)
    }

    /// What an invoice that was issued at `start` has paid for, if its own lines do not say.
    fn period_from(&self, start: Millis) -> Period {
        let whole = start + self.interval.unwrap_or(AVERAGE_MONTH);
        let end = match self.period {
            Some(current) if start + Millis::HOUR < current.start => whole.min(current.start),
            Some(current) if start + Millis::HOUR < current.end => current.end,
            _ => whole,
        };
        Period { start, end }
    }

    fn follows(&self, other: &Self) -> bool {
        let Before { status, prices, is_paused } = &self.before;
        self.before != Before::default()
            && self != other
            && status.is_none_or(|status| status == other.status)
            && prices.as_ref().is_none_or(|prices| *prices == other.prices)
            && is_paused.is_none_or(|is_paused| is_paused == other.is_paused)
    }
}

fn union<T: Clone + Ord>(one: &BTreeSet<T>, other: &BTreeSet<T>) -> BTreeSet<T> {
    let mut all = one.clone();
    all.extend(other.iter().cloned());
    while all.len() > MAX_KEPT {
        all.pop_first();
    }
    all
}

impl Subscription {
    pub fn merged(&self, news: &Self) -> Self {
        let latest = self.snapshots.iter().chain(&news.snapshots).map(Snapshot::rank).max();
        let [own, new] = [self.snapshots.clone(), news.snapshots.clone()].map(|mut snapshots| {
            snapshots.retain(|snapshot| Some(snapshot.rank()) == latest);
            snapshots
        });
        let mut merged = Self {
            snapshots: union(&own, &new),
            lookup_keys: union(&self.lookup_keys, &news.lookup_keys),
            checkout: self.checkout.clone().max(news.checkout.clone()),
            accounts: union(&self.accounts, &news.accounts),
            paid: union(&self.paid, &news.paid),
            prorated: union(&self.prorated, &news.prorated),
            truncated_invoices: union(&self.truncated_invoices, &news.truncated_invoices),
            paid_change: self.paid_change.max(news.paid_change),
            revision: self.revision,
        };
        merged.revision += u64::from(merged != *self);
        merged
    }

    /// As [`Self::merged`], for a record of an export. An account may have had the revision of either.
    pub fn restored(&self, exported: &Self) -> Self {
        let merged = self.merged(exported);
        Self { revision: merged.revision.max(exported.merged(self).revision), ..merged }
    }

    fn latest(&self) -> Option<&Snapshot> {
        let is_last = |snapshot: &Snapshot| !self.snapshots.iter().any(|other| other.follows(snapshot));
        self.snapshots.iter().max_by_key(|snapshot| (snapshot.is_update, is_last(snapshot)))
    }

    /// For each account that it has named. There are none until the subscription itself has been seen.
    pub fn states(&self, id: &str) -> Vec<(String, SubscriptionState)> {
        let Some(latest) = self.latest() else { return Vec::new() };
        self.accounts.iter().map(|account| (account.clone(), self.state(id, latest, account))).collect()
    }

    /// For an account that it no longer names, it has ended.
    fn state(&self, id: &str, latest: &Snapshot, account: &str) -> SubscriptionState {
        let is_own = latest.account.as_deref().or(self.checkout.as_deref()) == Some(account);
        let names = |price: &String| {
            let keys = self.lookup_keys.iter().filter(|(id, _)| id == price).map(|(_, key)| key);
            std::iter::once(price).chain(keys).cloned().collect()
        };
        let inferred = self.truncated_invoices.iter().map(|issued| latest.period_from(*issued));
        SubscriptionState {
            id: id.into(),
            revision: self.revision,
            status: if is_own { latest.status } else { Status::Ended },
            is_paused: latest.is_paused,
            prices: latest.prices.iter().map(names).collect(),
            anchor: latest.anchor,
            started: latest.started,
            changed_at: latest.at,
            paid: self.paid.union(&self.prorated).copied().chain(inferred).collect(),
            paid_change: self.paid_change,
            is_invoiced: latest.is_invoiced,
            is_replay: false,
        }
    }
}

impl SubscriptionState {
    /// The plan that it gives now, and the id of the price. Of several, the one that includes the most.
    pub fn plan<'a>(&self, policy: &'a Policy) -> Option<(&'a Plan, &str)> {
        let sold = |names: &Vec<String>| {
            names.iter().find_map(|name| policy.plans().find(|plan| plan.stripe_prices.contains(name)))
        };
        let plans = self.prices.iter().filter_map(|names| Some((sold(names)?, names.first()?.as_str())));
        plans.filter(|_| self.status.gives_plan()).max_by_key(|(plan, _)| plan.included)
    }

    /// Whether an invoice has paid for this month. A few days of overlap are enough, as billing may be weekly.
    pub fn covers(&self, month: Period) -> bool {
        const ENOUGH: Millis = Millis::seconds(4 * 86_400);
        // What was paid under an earlier anchor, Stripe has given back.
        let since = self.anchor.filter(|anchor| *anchor <= month.start).unwrap_or_default();
        let overlap = |paid: &Period| paid.end.min(month.end) - paid.start.max(month.start);
        // A first month may be shorter than that.
        let subscribed = month.end - self.started.unwrap_or_default().max(month.start);
        let enough = ENOUGH.min(subscribed - Millis::HOUR).max(Millis(1));
        self.paid.iter().any(|paid| paid.start + Millis::HOUR >= since && overlap(paid) >= enough)
    }
}
