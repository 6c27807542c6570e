//! An upstream's load, for the admin.

use super::capacity::counter_id;
use super::state::Upstream;
use crate::base::order;
use crate::policy::limit::{Limit, Quota, Scope};
use crate::storage::store::Stored;
use crate::window::reading::{Reading, breakdown};
use serde_json::{Map, Value as Json, json};
use std::collections::BTreeSet;

const LISTED_ACCOUNTS: usize = 20;

impl Upstream {
    pub(super) fn report(&mut self, unset: &[String]) -> Stored<Json> {
        let capacity = self.capacity.clone();
        let mut credentials = Vec::new();
        let is_third_party = self.policy.upstream(&self.journal.header.books.upstream).is_none_or(|it| it.third_party);
        for name in &capacity.credentials {
            let (state, wait) = self.health.state(name, is_third_party, self.now());
            credentials.push(json!({
                "name": name,
                "state": state,
                "retry_after": wait.map(|wait| wait.ceil_seconds()),
                "active": self.leases.index().active_with(name),
                "limits": self.limits_usage(std::slice::from_ref(name))?,
            }));
        }
        let usable = capacity.credentials.iter().filter(|name| !unset.contains(name));
        let distinct: Vec<String> = usable.take(if capacity.shared { 1 } else { usize::MAX }).cloned().collect();
        Ok(json!({
            "object": "upstream",
            "name": self.journal.header.books.upstream,
            "slots": capacity.slots.map(|slots| slots.saturating_mul(distinct.len() as u64)),
            "active": self.leases.index().active,
            "queued": self.queued(),
            "queue": capacity.queue,
            "limits": self.limits_usage(&distinct)?,
            "credentials": credentials,
            "accounts": self.largest_shares(),
        }))
    }

    /// Each limit, summed over `credentials`.
    fn limits_usage(&mut self, credentials: &[String]) -> Stored<Json> {
        let capacity = self.capacity.clone();
        let mut limits = Map::new();
        for (limit, quota) in capacity.quotas() {
            let mut models = BTreeSet::from([String::new()]);
            for credential in credentials.iter().filter(|_| limit.by == Scope::Model) {
                models.extend(self.counters.ids_under(&self.records, &counter_id(&capacity, limit, credential, ""))?);
            }
            let mut readings = Vec::new();
            for model in models {
                let reading = self.sum(limit, quota, credentials, &model)?;
                readings.push((Some(model).filter(|model| !model.is_empty()), reading));
            }
            let usage = breakdown(&readings, (limit.by == Scope::Model).then_some("models"));
            limits.extend(usage.map(|usage| (limit.name.clone(), usage)));
        }
        Ok(limits.into())
    }

    fn sum(&mut self, limit: &Limit, quota: Quota, credentials: &[String], model: &str) -> Stored<Reading> {
        let mut sum = Reading::zero(limit.count);
        let now = self.now();
        for credential in credentials {
            sum = sum.plus(Reading::of(self.counter(limit, quota, credential, model)?, limit.count, quota, now));
        }
        Ok(sum)
    }

    fn largest_shares(&self) -> Json {
        let mut shares: Vec<_> =
            self.queue.shares().filter(|(_, share, recent)| *recent > 0.0 || !share.is_idle()).collect();
        let total: f64 = shares.iter().map(|(.., recent)| recent).sum();
        order::sort_by(&mut shares, |one, other| other.2.total_cmp(&one.2).then(one.0.cmp(other.0)));
        let listed = shares.into_iter().take(LISTED_ACCOUNTS).map(|(account, share, recent)| {
            json!({
                "account": account,
                "weight": share.weight,
                "active": share.running,
                "queued": share.waiters.len(),
                "share": if total > 0.0 { (recent / total * 1e4).round() / 1e4 } else { 0.0 },
            })
        });
        listed.collect()
    }
}
