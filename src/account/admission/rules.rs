//! Which plan is in force, which counters a request is held to, and how full they are.

use crate::account::records::key::ValidKey;
use crate::account::state::Account;
use crate::account::subject::Subject;
use crate::admin::settings::{Registration, Settings};
use crate::policy::Policy;
use crate::policy::anchor::Anchor;
use crate::policy::limit::{Count, Limit, Quota, Scope, Window};
use crate::policy::plan::effective::EffectivePlan;
use crate::protocol::verdict::{Gauge, QuotaStatus};
use crate::storage::store::Stored;
use crate::window::counter::{Counter, Shape};

/// One limit with its numbers, and the counter that they apply to.
pub struct Rule<'a> {
    pub limit: &'a Limit,
    pub quota: Quota<'a>,
    pub counter: String,
    pub per_key: bool,
}

/// Which counter a request falls in, of a limit that counts by model or by end user.
#[derive(Clone, Copy, Default)]
pub struct Subkey<'a> {
    pub model: &'a str,
    pub user: &'a str,
}

impl<'a> Rule<'a> {
    /// The counter's id leaves out the window and the numbers, so a count carries over when they change.
    pub fn new(limit: &'a Limit, quota: Quota<'a>, key: Option<&str>, part: Subkey) -> Self {
        let part = match limit.by {
            Scope::Model => part.model,
            Scope::User => part.user,
            Scope::Account | Scope::Key => "",
        };
        let counter = [&Self::family(limit, quota.anchor), key.unwrap_or_default(), "/", part].concat();
        Self { limit, quota, counter, per_key: key.is_some() }
    }

    /// How the ids of all a limit's counters begin.
    pub fn family(limit: &Limit, anchor: Anchor) -> String {
        [&limit.name, &anchor.suffix(), "/", limit.count.name(), "/"].concat()
    }

    /// A limit with `then` counts settled use only, and never refuses.
    pub fn refuses(&self) -> bool {
        self.quota.then.is_none()
    }

    pub fn window(&self) -> Window {
        match self.limit.window {
            Window::BillingMonth(_) => Window::BillingMonth(self.quota.anchor),
            window => window,
        }
    }

    pub fn shape(&self) -> Shape {
        Shape::new(self.window(), self.quota.max)
    }
}

/// A key's own number for a limit that counts by anything but key holds beside the account's, on a counter of its own.
pub fn rules<'a>(
    effective: &EffectivePlan<'a>,
    limits: impl Iterator<Item = &'a Limit>,
    caller: &'a ValidKey,
    part: Subkey,
) -> Vec<Rule<'a>> {
    let mut rules = Vec::new();
    for limit in limits {
        if limit.by != Scope::Key {
            rules.extend(effective.quota(limit).map(|quota| Rule::new(limit, quota, None, part)));
        }
        if limit.by == Scope::Key || caller.key.limits.contains_key(&limit.name) {
            let quota = effective.key_quota(limit, &caller.key.limits);
            rules.extend(quota.map(|quota| Rule::new(limit, quota, Some(&caller.id), part)));
        }
    }
    rules
}

pub fn named<'a>(policy: &'a Policy, names: &'a [String]) -> impl Iterator<Item = &'a Limit> {
    names.iter().filter_map(|name| policy.limit(name))
}

impl Account {
    /// The account's own plan, or the one that its used-up quotas lead to.
    pub(in crate::account) fn effective_plan<'a>(
        &mut self,
        policy: &'a Policy,
        settings: &'a Settings,
    ) -> Stored<EffectivePlan<'a>> {
        let plan = self.own_plan(policy, settings, self.now());
        let anchor = self.anchor(settings, self.now());
        let mut effective = EffectivePlan { policy, plan, overrides: &settings.overrides, anchor, passed: Vec::new() };
        'plans: loop {
            for limit in &policy.limits {
                let Some(quota) = effective.quota(limit) else { continue };
                let Some(next) = quota.then.and_then(|name| policy.plan(name)) else { continue };
                let is_new = !effective.passed.iter().any(|passed| passed.0.name == limit.name && passed.1 == quota);
                if is_new && self.counter(&Rule::new(limit, quota, None, Subkey::default()))?.used() >= quota.max {
                    effective.passed.push((limit, quota));
                    effective.plan = next;
                    continue 'plans;
                }
            }
            return Ok(effective);
        }
    }

    pub(in crate::account) fn counter(&mut self, rule: &Rule) -> Stored<&Counter> {
        self.counters.current(&self.records, &rule.counter, rule.shape())
    }

    pub(in crate::account) fn gauge(&mut self, rule: &Rule) -> Stored<Gauge> {
        let now = self.now();
        let counter = self.counter(rule)?;
        let used = counter.used();
        Ok(Gauge {
            name: rule.limit.name.clone(),
            count: rule.limit.count,
            max: rule.quota.max,
            remaining: rule.quota.capacity.saturating_sub(used),
            reset: counter.falls_to(0) - now,
            next: counter.falls_to(used.min(rule.quota.capacity).saturating_sub(1)) - now,
        })
    }

    /// `None` unless the key is valid.
    pub(in crate::account) fn quota_status(&mut self, subject: &Subject) -> Stored<Option<QuotaStatus>> {
        let (Some(settings), Some(caller)) = (self.settings.clone(), self.valid_caller(subject.caller)?) else {
            return Ok(None);
        };
        let policy = self.policy.clone();
        let effective = self.effective_plan(&policy, &settings)?;
        let shown = |limit: &&Limit| match subject.route {
            "" => limit.by != Scope::Model,
            _ => subject.limits.contains(&limit.name),
        };
        let mut gauges: Vec<Gauge> = Vec::new();
        let part = Subkey { model: self.counted_model(subject.model)?, user: subject.user };
        for rule in rules(&effective, policy.limits.iter().filter(shown), &caller, part) {
            if !rule.refuses() || !matches!(rule.limit.count, Count::Requests | Count::Tokens) {
                continue;
            }
            let gauge = self.gauge(&rule)?;
            match gauges.last_mut().filter(|last| last.name == gauge.name) {
                Some(last) if gauge.remaining < last.remaining => *last = gauge,
                Some(_) => {}
                None => gauges.push(gauge),
            }
        }
        let missing_plan = settings.plan.clone().filter(|name| policy.plan(name).is_none());
        let unlisted = (settings.registration == Registration::Pending).then_some(settings.created_at);
        Ok(Some(QuotaStatus {
            plan: effective.plan.id.clone(),
            tier: effective.plan.tier,
            gauges,
            missing_plan,
            unlisted,
        }))
    }
}
