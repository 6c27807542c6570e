//! An account's limits and use in full, for its own keys and for the admin.

use super::admission::rules::{Rule, Subkey, rules};
use super::records::key::ValidKey;
use super::state::{Account, Step};
use crate::base::json::with;
use crate::policy::limit::{Limit, Scope};
use crate::policy::matrix;
use crate::policy::plan::effective::EffectivePlan;
use crate::protocol::principal::Principal;
use crate::protocol::verdict::Reply;
use crate::storage::store::Stored;
use crate::window::reading::{Reading, breakdown};
use serde_json::{Map, Value as Json, json};

impl Account {
    pub(super) fn caller_report(&mut self, principal: &Principal, user: &str) -> Step {
        let caller = self.authenticate(principal)?;
        Ok(Reply::data(self.report(Some((&caller, user)))?))
    }

    pub(super) fn admin_report(&mut self) -> Step {
        let settings = self.settings()?;
        let own = settings.json(&self.policy);
        let keys = self.list_keys("")?;
        let more = json!({
            "object": "account",
            "created_at": settings.created_at.timestamp(),
            "settings": own,
            "keys": keys.get("data"),
            "keys_next_cursor": keys.get("next_cursor"),
        });
        // The settings are also at the top level, where their names are not those of the figures in force.
        Ok(Reply::data(with(with(own, self.report(None)?), with(more, self.billing_json(&settings)))))
    }

    /// `caller` comes with the end user whose windows are wanted.
    fn report(&mut self, caller: Option<(&ValidKey, &str)>) -> Step<Json> {
        let policy = self.policy.clone();
        let settings = self.settings()?;
        let effective = self.effective_plan(&policy, &settings)?;
        let mut in_force = Map::new();
        let mut limits = Map::new();
        for limit in &policy.limits {
            if let Some(usage) = self.limit_usage(&effective, limit, caller)? {
                in_force.insert(limit.name.clone(), usage.get("limit").cloned().unwrap_or_default());
                limits.insert(limit.name.clone(), usage);
            } else {
                in_force.insert(limit.name.clone(), Json::Null);
            }
        }
        let pools = policy.pools.iter().filter_map(|pool| {
            let slots = effective.slots(&pool.name)?;
            let load = self.pool_load(&effective, &slots);
            let active = load.active();
            let queued = load.queued();
            let usage = json!({ "slots": slots.count, "active": active, "queue": slots.queue, "queued": queued });
            let shared = if slots.pool.name == pool.name { json!({}) } else { json!({ "use": slots.pool.name }) };
            Some((pool.name.clone(), with(usage, shared)))
        });
        let sessions = json!({ "limit": effective.sessions(), "active": self.leases.session_count(None) });
        let report = json!({
            "object": "account.limits",
            "plan": effective.plan.id,
            "tier": effective.plan.tier,
            "tier_override": settings.override_tier(&policy),
            "degraded": effective.is_degraded(),
            "degraded_from": effective.is_degraded().then(|| &self.own_plan(&policy, &settings, self.now()).id),
            "prepaid": effective.plan.prepaid,
            "included": self.included_json(),
            "suspended": settings.suspended,
            "limits": with(matrix::row(&effective), in_force.into()),
            "usage": { "limits": limits, "pools": Json::from_iter(pools), "sessions": sessions },
        });
        Ok(with(report, self.money()))
    }

    /// The figures of the counter with the least left, and of each model or key that is using the limit.
    /// `None` if it is unlimited.
    fn limit_usage(
        &mut self,
        effective: &EffectivePlan,
        limit: &Limit,
        caller: Option<(&ValidKey, &str)>,
    ) -> Stored<Option<Json>> {
        let general = match caller {
            Some((caller, user)) => rules(effective, [limit].into_iter(), caller, Subkey { model: "", user }),
            None => effective
                .quota(limit)
                .map(|quota| Rule::new(limit, quota, None, Subkey::default()))
                .into_iter()
                .collect(),
        };
        let mut meters = Vec::new();
        for rule in &general {
            meters.push((None, self.meter(rule)?));
            if limit.by == Scope::Model {
                for model in
                    self.counters.ids_under(&self.records, &rule.counter)?.into_iter().filter(|model| !model.is_empty())
                {
                    let meter = self.meter(&Rule { counter: [&rule.counter, &*model].concat(), ..*rule })?;
                    meters.push((Some(model), meter));
                }
            }
        }
        if limit.by == Scope::Key && caller.is_none() {
            for id in self.counters.ids_under(&self.records, &Rule::family(limit, effective.anchor_of(limit)))? {
                let id = id.trim_end_matches('/');
                let Some(key) = self.holder(id)? else { continue };
                let Some(quota) = effective.key_quota(limit, &key.limits) else { continue };
                meters.push((Some(id.into()), self.meter(&Rule::new(limit, quota, Some(id), Subkey::default()))?));
            }
        }
        let heading = match limit.by {
            Scope::Model => Some("models"),
            Scope::Key if caller.is_none() => Some("keys"),
            _ => None,
        };
        Ok(breakdown(&meters, heading))
    }

    fn meter(&mut self, rule: &Rule) -> Stored<Reading> {
        let now = self.now();
        Ok(Reading::of(self.counter(rule)?, rule.limit.count, rule.quota, now))
    }
}
