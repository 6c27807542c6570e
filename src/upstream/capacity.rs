//! Whether a credential has capacity for a request, and taking that capacity.

use super::lease::{Request, ServiceCharge, UpstreamLease};
use super::queue::classes::{ClassId, CredentialSet};
use super::service::counts_tokens;
use super::state::Upstream;
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::policy::limit::{Limit, Quota, Scope};
use crate::policy::upstream::Capacity;
use crate::storage::store::Stored;
use crate::window::counter::{Counter, Shape};

/// While capacity may be idling for a waiter, it is measured this many times in a window's period.
const LOOKS: u64 = 16;

/// What keeps a request from one credential.
#[derive(Default)]
pub struct Shortage {
    /// A slot, or a limit over all models.
    pub is_general: bool,
    pub is_of_tokens: bool,
    /// When every window will have capacity; `None` if they have.
    pub ends_at: Option<Millis>,
    /// When the first of them will, which may release others.
    pub eases_at: Option<Millis>,
    /// Capacity that is too small for the request, as the part of such a request that it could serve in a millisecond.
    pub idle_rate: f64,
    /// When that capacity is to be measured again.
    pub measure_at: Option<Millis>,
}

impl Shortage {
    pub fn is_none(&self) -> bool {
        !self.is_general && self.ends_at.is_none()
    }
}

/// It leaves out the window and the numbers, so a count carries over when they change.
pub fn counter_id(capacity: &Capacity, limit: &Limit, credential: &str, model: &str) -> String {
    let credential = if capacity.shared { "" } else { credential };
    let model = if limit.by == Scope::Model { model } else { "" };
    [&limit.name, limit.count.name(), credential, model].join("/")
}

impl Upstream {
    pub(super) fn counter(&mut self, limit: &Limit, quota: Quota, credential: &str, model: &str) -> Stored<&Counter> {
        let id = counter_id(&self.capacity, limit, credential, model);
        self.counters.current(&self.records, &id, Shape::new(limit.window, quota.max))
    }

    /// The jobs that count against a credential's slots.
    pub(super) fn slots_taken(&self, credential: &str) -> u64 {
        let index = self.leases.index();
        if self.capacity.shared { index.active } else { index.active_with(credential) }
    }

    pub(super) fn has_free_slot(&self, credential: &str) -> bool {
        self.capacity.slots.is_none_or(|slots| self.slots_taken(credential) < slots)
    }

    pub(super) fn shortage(&mut self, request: &Request, credential: &str) -> Stored<Shortage> {
        let capacity = self.capacity.clone();
        let now = self.now();
        let mut shortage = Shortage { is_general: !self.has_free_slot(credential), ..Shortage::default() };
        let mut idle_rate = if shortage.is_general { Some(0.0) } else { None };
        for (limit, quota) in capacity.quotas() {
            let amount = request.amounts.of(limit.count);
            let counter = self.counter(limit, quota, credential, &request.model)?;
            let fits_at = counter.falls_to(quota.room_level(amount));
            if fits_at <= now {
                continue;
            }
            shortage.is_general |= limit.by != Scope::Model;
            shortage.is_of_tokens |= counts_tokens(limit);
            shortage.ends_at = shortage.ends_at.max(Some(fits_at));
            shortage.eases_at = shortage.eases_at.into_iter().chain([fits_at]).min();

            let period = limit.window.length(now);
            let free_part = quota.capacity.saturating_sub(counter.used()) as f64 / quota.capacity.max(1) as f64;
            let rate = free_part * quota.max as f64 / period.0.max(1) as f64 / amount.max(1) as f64;
            idle_rate = Some(idle_rate.map_or(rate, |other: f64| other.min(rate)));
            let measure_at = (amount > 1).then_some(now + Millis(period.0.div_ceil(LOOKS)));
            shortage.measure_at = shortage.measure_at.into_iter().chain(measure_at).min();
        }
        Ok(Shortage { idle_rate: idle_rate.unwrap_or(0.0), ..shortage })
    }

    pub(super) fn bit_of(&self, credential: &str) -> CredentialSet {
        let position = self.capacity.credentials.iter().position(|name| name == credential);
        position.and_then(|position| CredentialSet::checked_shl(1, position.try_into().ok()?)).unwrap_or(0)
    }

    /// The model, where its limits are its own.
    pub(super) fn class_model<'a>(&self, request: &'a Request) -> &'a str {
        if self.capacity.limits.iter().any(|limit| limit.by == Scope::Model) { &request.model } else { "" }
    }

    /// `None` if no credential is usable.
    pub(super) fn class(&self, request: &Request, usable: &[&str]) -> Option<ClassId> {
        let credentials = usable.iter().fold(0, |set, credential| set | self.bit_of(credential));
        (credentials != 0).then(|| ClassId { model: self.class_model(request).into(), credentials })
    }

    /// Gives `lease` a slot and its reservations.
    pub(super) fn occupy(&mut self, id: LeaseId, lease: &mut UpstreamLease, credential: &str) -> Stored<()> {
        let capacity = self.capacity.clone();
        let request = lease.request.clone();
        debug_assert!(self.policy.shadow || self.shortage(&request, credential)?.is_none(), "a limit would be passed");
        for (limit, quota) in capacity.quotas() {
            let counter = counter_id(&capacity, limit, credential, &request.model);
            let shape = Shape::new(limit.window, quota.max);
            let amount = request.amounts.of(limit.count);
            lease.reservations.push(self.counters.reserve(&self.records, &counter, limit.count, shape, amount)?);
        }
        lease.credential = credential.into();
        self.health.claim(credential, &request.account, self.now());
        lease.charge = ServiceCharge { started: Some(self.now()), ..self.start_charge(id, &request) };
        if lease.charge.reported > 0 {
            self.queue.charge(&request.account, lease.charge.reported, 0);
        }
        Ok(())
    }

    pub(super) fn start_charge(&mut self, id: LeaseId, request: &Request) -> ServiceCharge {
        let reported = self.service.known_at_start(&request.amounts);
        let expected = self.service.expected(&request.amounts).saturating_sub(reported);
        self.queue.start(id, &request.account, request.weight, expected, &self.claims.classes);
        ServiceCharge { expected, reported, contended: self.queue.clocks().contended, ..ServiceCharge::default() }
    }

    /// Until the windows and pauses let a request in, by arithmetic alone. Zero if they do now.
    pub(super) fn window_wait(&mut self, request: &Request, options: &[(&str, Millis)]) -> Stored<Millis> {
        let mut soonest = None;
        for (credential, paused_until) in options {
            let ready_at = self.shortage(request, credential)?.ends_at.unwrap_or_default().max(*paused_until);
            soonest = soonest.into_iter().chain([ready_at]).min();
        }
        Ok(soonest.unwrap_or_default() - self.now())
    }
}
