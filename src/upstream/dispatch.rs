//! Whose turn it is, and turning waiters away.

use super::lease::{MAX_REMEMBERED, Phase, Request, UpstreamLease};
use super::queue::classes::{ClassId, CredentialSet, Head};
use super::size::too_large;
use super::state::{Claims, Upstream};
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::lease::lifetime::{LEASE_LIFETIME, OFFER_LIFETIME};
use crate::protocol::upstream::{Patience, out_of_service};
use crate::storage::store::Stored;

/// What came of looking at the head of a class.
enum Look {
    Waits,
    /// It has gone, or its rank has changed, so the order is to be read again.
    Moved,
}

/// It tells nothing of the upstream: that is the operator's business.
pub fn busy(wait: Millis) -> Refusal {
    Refusal::new(Code::UpstreamBusy, "The service is at capacity, and has no room for this request.").wait(wait)
}

impl Upstream {
    /// Runs after every change, so nothing is ever free while the waiter whose turn it is would fit.
    pub(super) fn offer_free_capacity(&mut self) -> Stored<()> {
        while let Some((_, id)) = self.queue.next_review().filter(|(time, _)| *time <= self.now()) {
            self.file(id);
        }
        self.claims = Claims::default();
        let mut last = None;
        while let Some(head) = self.queue.head_after(last.as_ref()).filter(|_| !self.is_all_claimed()) {
            last = match self.look_at(&head)? {
                Look::Waits => {
                    self.claims.classes.push(head.1.clone());
                    Some(head)
                }
                Look::Moved => {
                    self.claims = Claims::default();
                    None
                }
            };
        }
        Ok(())
    }

    fn is_all_claimed(&self) -> bool {
        self.claims.general.count_ones() as usize >= self.capacity.credentials.len().max(1)
    }

    /// Puts a waiter in the class that its credentials' health now gives it, and says which.
    pub(super) fn file(&mut self, id: LeaseId) -> Option<ClassId> {
        let Some(request) = self.leases.get(id).map(|lease| lease.request.clone()) else {
            self.queue.leave(id);
            return None;
        };
        let found = self.health.candidates(&request.applicant(&self.capacity.credentials, Patience::Queue), self.now());
        let class = self.class(&request, &found.usable);
        self.queue.file(id, class.clone(), found.changes_at);
        class
    }

    fn look_at(&mut self, head @ (rank, class): &Head) -> Stored<Look> {
        let id = rank.lease;
        let capacity = self.capacity.clone();
        let Some(request) = self.leases.get(id).map(|lease| lease.request.clone()) else {
            debug_assert!(false, "a waiter has no lease");
            self.queue.leave(id);
            return Ok(Look::Moved);
        };
        // A deploy may have lowered a limit.
        if too_large(&request.amounts, &capacity).is_some() && !self.policy.shadow || self.should_fall_back(&request)? {
            return self.turn_away(id).map(|()| Look::Moved);
        }
        if self.queue.count_running_time(&request.account, self.service.grain()) {
            return Ok(Look::Moved);
        }
        let usable =
            self.health.candidates(&request.applicant(&capacity.credentials, Patience::Queue), self.now()).usable;
        if self.class(&request, &usable).as_ref() != Some(class) {
            self.file(id);
            return Ok(Look::Moved);
        }
        // A pause moves waiters only as they are looked at, so an older one may belong ahead of this one by now.
        if self.queue.elders(&request.account, head).into_iter().any(|(elder, class)| self.file(elder) != Some(class)) {
            return Ok(Look::Moved);
        }
        let regardless = usable.first().copied().filter(|_| self.policy.shadow);
        match self.first_with_capacity(&request, &usable)?.or(regardless) {
            Some(credential) => self.offer(id, credential).map(|()| Look::Moved),
            None => self.claim_capacity(id, &request, class, &usable).map(|()| Look::Waits),
        }
    }

    /// Capacity that a waiter ahead has claimed does not count.
    pub(super) fn first_with_capacity<'a>(&mut self, request: &Request, usable: &[&'a str]) -> Stored<Option<&'a str>> {
        let claimed = self.claims.against(self.class_model(request));
        for credential in usable {
            if self.bit_of(credential) & claimed == 0 && self.shortage(request, credential)?.is_none() {
                return Ok(Some(credential));
            }
        }
        Ok(None)
    }

    /// Keeps those behind a waiter from whatever it lacks.
    fn claim_capacity(&mut self, id: LeaseId, request: &Request, class: &ClassId, usable: &[&str]) -> Stored<()> {
        let keeps_others_waiting = self.queue.waiting_accounts() > 1;
        for credential in usable {
            let credentials = if self.capacity.shared { CredentialSet::MAX } else { self.bit_of(credential) };
            if self.bit_of(credential) & self.claims.against(&class.model) != 0 {
                continue;
            }
            let shortage = self.shortage(request, credential)?;
            let claims = &mut self.claims;
            if shortage.is_general {
                claims.general |= credentials;
            } else {
                *claims.by_model.entry(class.model.clone()).or_default() |= credentials;
            }
            claims.wants_tokens |= shortage.is_of_tokens;
            claims.until = claims.until.into_iter().chain(shortage.eases_at).min();
            if keeps_others_waiting {
                claims.idling.push((id, shortage.idle_rate * self.service.expected(&request.amounts) as f64));
                claims.until = claims.until.into_iter().chain(shortage.measure_at).min();
            }
        }
        Ok(())
    }

    fn offer(&mut self, id: LeaseId, credential: &str) -> Stored<()> {
        let Some(mut lease) = self.take_queued(id) else { return Ok(()) };
        self.occupy(id, &mut lease, credential)?;
        self.woken.extend(lease.edge);
        self.leases.insert(id, UpstreamLease { state: Phase::Offered, expires: self.now() + OFFER_LIFETIME, ..lease });
        Ok(())
    }

    /// Turns away the waiters whose deadline is no later than `time`. True if there were any.
    pub(super) fn time_out(&mut self, time: Millis) -> Stored<bool> {
        let before = self.queued();
        while let Some((_, id)) = self.leases.index().waiting.first().filter(|(deadline, _)| *deadline <= time) {
            self.turn_away(*id)?;
        }
        Ok(self.queued() < before)
    }

    pub(super) fn shed(&mut self) -> Stored<()> {
        while let Some(id) = self.queue.first_to_shed().filter(|_| self.queued() > self.capacity.queue) {
            self.turn_away(id)?;
        }
        Ok(())
    }

    pub(super) fn turn_away(&mut self, id: LeaseId) -> Stored<()> {
        self.take_waiter(id).map_or(Ok(()), |lease| self.refuse_waiter(id, lease))
    }

    pub(super) fn take_waiter(&mut self, id: LeaseId) -> Option<UpstreamLease> {
        self.queue.leave(id);
        self.take_queued(id)
    }

    /// An edge is forgotten with its last waiter.
    fn take_queued(&mut self, id: LeaseId) -> Option<UpstreamLease> {
        let lease = self.leases.take(id)?;
        if let Some(edge) = lease.edge.filter(|edge| self.leases.index().waiters_of(*edge).next().is_none()) {
            self.pollers.remove(edge, &mut self.records);
        }
        Some(lease)
    }

    /// Keeps a refusal for the lease's edge to collect. The lease must hold nothing.
    pub(super) fn refuse_waiter(&mut self, id: LeaseId, lease: UpstreamLease) -> Stored<()> {
        let state = Phase::Refused(self.now() + self.wait_for(&lease.request)?);
        self.woken.extend(lease.edge);
        let refused = UpstreamLease::new(state, lease.request, lease.edge);
        self.leases.insert(id, UpstreamLease { expires: self.now() + LEASE_LIFETIME, ..refused });
        let refused = &self.leases.index().refused;
        if let Some((_, oldest)) = refused.first().filter(|_| refused.len() > MAX_REMEMBERED) {
            self.leases.take(*oldest);
        }
        Ok(())
    }

    /// Whether it has a fallback, and each of its credentials is paused, or has a limit spent for too long to wait.
    pub(super) fn should_fall_back(&mut self, request: &Request) -> Stored<bool> {
        if !request.has_fallback || self.policy.shadow {
            return Ok(false);
        }
        let capacity = self.capacity.clone();
        let found = self.health.candidates(&request.applicant(&capacity.credentials, Patience::Queue), self.now());
        let usable: Vec<_> = found.usable.iter().map(|name| (*name, Millis::ZERO)).collect();
        Ok(usable.is_empty() || self.window_wait(request, &usable)? > capacity.max_wait)
    }

    pub(super) fn refusal(&mut self, request: &Request, wait: Millis) -> Stored<Refusal> {
        Ok(if self.should_fall_back(request)? { out_of_service(wait) } else { busy(wait) })
    }

    /// Exact where only a window or a pause is in the way, and otherwise an estimate.
    pub(super) fn wait_for(&mut self, request: &Request) -> Stored<Millis> {
        let capacity = self.capacity.clone();
        let found = self.health.candidates(&request.applicant(&capacity.credentials, Patience::Queue), self.now());
        let options = found.with_pause_ends();
        let window_wait = self.window_wait(request, &options)?;
        let soonest = capacity.typical.min(Millis::seconds(1));
        let Some(slots) = capacity.slots.filter(|_| !options.iter().any(|(name, _)| self.has_free_slot(name))) else {
            return Ok(if window_wait.is_zero() { soonest } else { window_wait });
        };
        // Every waiting account has a turn for each of this one's.
        let rounds = self.queue.waiters_of(&request.account) as u64;
        let ahead = self.queued().min(rounds.saturating_mul(self.queue.waiting_accounts() as u64));
        let slots = slots.saturating_mul(if capacity.shared { 1 } else { options.len() as u64 });
        Ok(Millis(capacity.typical.times(ahead + 1).0 / slots.max(1)).max(soonest).max(window_wait))
    }
}
