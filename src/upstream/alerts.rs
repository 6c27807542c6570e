//! The alerts that an upstream raises.

use super::capacity::counter_id;
use super::lease::Request;
use super::state::Upstream;
use crate::base::units::Millis;
use crate::policy::limit::Scope;
use crate::protocol::alerts::threshold::{Level, is_watched, unsettled};
use crate::protocol::upstream::{Observation, UpstreamReply};
use crate::storage::store::Stored;
use serde_json::json;
use std::collections::BTreeMap;

const REFUSED: &str = "told_refused";
/// A credential that fails only some requests makes no more than one alert in this time.
const QUIET: Millis = Millis::seconds(600);

impl Upstream {
    /// After a job's use has been counted.
    pub(super) fn raise_alerts(
        &mut self,
        credential: &str,
        request: &Request,
        observed: Option<Observation>,
    ) -> Stored<()> {
        let policy = self.policy.clone();
        let Some(alerts) = &policy.alerts else { return Ok(()) };
        self.note_credential(credential, observed)?;
        let capacity = self.capacity.clone();
        let model = &request.model;
        let now = self.now();
        let distinct = capacity.credentials.get(..1).filter(|_| capacity.shared).unwrap_or(&capacity.credentials);
        for (limit, quota) in capacity.quotas().filter(|(limit, _)| is_watched(limit)) {
            let mut used = 0u64;
            for credential in distinct {
                used = used.saturating_add(self.counter(limit, quota, credential, model)?.used());
            }
            let level = Level {
                id: &counter_id(&capacity, limit, "", model),
                limit,
                window: limit.window,
                max: quota.capacity.saturating_mul(distinct.len() as u64),
                used,
                // An upstream holds requests back, so that it is full once it has no capacity for one more like this.
                has_refused: request.amounts.of(limit.count).saturating_add(used)
                    > quota.capacity.saturating_mul(distinct.len() as u64),
                whose: json!({ "model": (limit.by == Scope::Model).then_some(model) }),
            };
            let reserved = || {
                let ids: Vec<_> = distinct.iter().map(|it| counter_id(&capacity, limit, it, model)).collect();
                let leases = self.leases.ids().into_iter().filter_map(|id| self.leases.get(id));
                let reservations = leases.filter(|it| it.state.has_slot()).flat_map(|it| &it.reservations);
                unsettled(reservations.filter(|it| ids.contains(&it.counter)), limit.window, now)
            };
            self.outbox.note_level(&mut self.records, &alerts.thresholds, level, reserved)?;
        }
        Ok(())
    }

    /// No word comes when such a credential works again, so the alert is raised anew after each quiet time.
    pub(super) fn note_refusal(&mut self, credential: &str) -> Stored<UpstreamReply> {
        if self.policy.alerts.is_some() {
            self.note_credential(credential, Some(Observation::Worked))?;
            self.note_credential(credential, Some(Observation::CredentialRefused))?;
        }
        Ok(UpstreamReply::Done)
    }

    fn note_credential(&mut self, credential: &str, observed: Option<Observation>) -> Stored<()> {
        let now = self.now();
        let stored = if self.told_refused.is_none() { self.records.get(REFUSED)? } else { None };
        let told: &mut BTreeMap<String, Millis> = self.told_refused.get_or_insert_with(|| stored.unwrap_or_default());
        match (observed, told.get(credential)) {
            (Some(Observation::CredentialRefused), None) => {
                told.insert(credential.into(), now);
                let data = json!({ "credential": Some(credential).filter(|name| !name.is_empty()) });
                self.outbox.raise(&mut self.records, "upstream.credential_refused", data);
            }
            (Some(Observation::Worked), Some(at)) if !(*at..*at + QUIET).contains(&now) => _ = told.remove(credential),
            _ => return Ok(()),
        }
        self.records.put(REFUSED.into(), told, None);
        Ok(())
    }
}
