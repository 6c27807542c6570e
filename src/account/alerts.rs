//! The alerts that an account raises.

use super::admission::rules::{Subkey, rules};
use super::records::key::ValidKey;
use super::records::lease::State;
use super::state::{Account, Use};
use super::token_callers::with_claim;
use crate::admin::settings::Settings;
use crate::base::units::{Micros, Millis};
use crate::policy::limit::Scope;
use crate::protocol::alerts::threshold::{Level, is_watched, unsettled};
use crate::storage::store::Stored;
use serde_json::json;
use std::rc::Rc;

impl Account {
    pub(super) fn note_use(&mut self, key: &str, model: &str, claim: Option<&str>, refused_by: Option<&str>) {
        if self.policy.alerts.as_ref().is_some_and(|alerts| !alerts.thresholds.is_empty()) && !self.is_guest() {
            self.uses.push(Use {
                key: key.into(),
                model: model.into(),
                claim: claim.map(Into::into),
                refused_by: refused_by.map(Into::into),
            });
        }
    }

    pub(super) fn note_plan(&mut self, settings: &Rc<Settings>, at: Millis) {
        let announced = || with_claim(settings, settings.announced_claim.as_deref());
        let plan = self.policy.alerts.as_ref().map(|_| self.own_plan(&self.policy, &announced(), at).id.clone());
        let previous = std::mem::replace(&mut self.billing.plan, plan.clone());
        if let Some((plan, previous)) = plan.zip(previous).filter(|(plan, previous)| plan != previous) {
            self.outbox.raise(&mut self.records, "plan.changed", json!({ "plan": plan, "previous_plan": previous }));
        }
    }

    /// After a step that began with the balance at `before`.
    pub(super) fn raise_alerts(&mut self, before: Micros) -> Stored<()> {
        let (Some(alerts), Some(_)) = (&self.policy.alerts, &self.settings) else { return Ok(()) };
        let balance = self.books().balance;
        if let Some(low) = alerts.low_balance.filter(|low| before >= *low && balance < *low) {
            let data = json!({ "balance": balance.usd(), "low_balance": low.usd() });
            self.outbox.raise(&mut self.records, "balance.low", data);
        }
        std::mem::take(&mut self.uses).iter().try_for_each(|used| self.check_thresholds(used))
    }

    fn check_thresholds(&mut self, used: &Use) -> Stored<()> {
        let policy = self.policy.clone();
        let (Some(alerts), Some(settings), Some(key)) =
            (&policy.alerts, self.settings_under(used.claim.as_deref()).ok(), self.holder(&used.key)?)
        else {
            return Ok(());
        };
        let caller = ValidKey { id: used.key.clone(), key };
        let effective = self.effective_plan(&policy, &settings)?;
        let model = self.counted_model(&used.model)?;
        let now = self.now();
        let limits = policy.limits.iter().filter(|limit| is_watched(limit) && limit.by != Scope::User);
        for rule in rules(&effective, limits, &caller, Subkey { model, user: "" }) {
            let key_id = rule.per_key.then_some(&used.key);
            let model = (rule.limit.by == Scope::Model).then_some(model);
            let level = Level {
                id: &rule.counter,
                limit: rule.limit,
                window: rule.window(),
                max: rule.quota.capacity,
                used: self.counter(&rule)?.used(),
                has_refused: used.refused_by.as_ref() == Some(&rule.limit.name),
                whose: json!({ "key_id": key_id, "model": model }),
            };
            let reserved = || {
                let leases = self.leases.ids().into_iter().filter_map(|id| self.leases.get(id));
                let reservations = leases.filter(|it| it.state != State::Lapsed).flat_map(|it| &it.reservations);
                unsettled(reservations.filter(|it| it.counter == rule.counter), rule.window(), now)
            };
            self.outbox.note_level(&mut self.records, &alerts.thresholds, level, reserved)?;
        }
        Ok(())
    }
}
