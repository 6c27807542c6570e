//! A job's life after its start: renewing, reporting use, and the ways in which it ends.

use super::dispatch::busy;
use super::lease::{MAX_REMEMBERED, Phase, Request, UpstreamLease};
use super::state::Upstream;
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::lease::lifetime::{LATE_SETTLE, LEASE_LIFETIME};
use crate::policy::limit::Count;
use crate::protocol::upstream::{Observation, UpstreamOutcome, UpstreamReply};
use crate::storage::store::Stored;
use crate::window::amounts::Amounts;
use std::rc::Rc;

impl Upstream {
    /// Only a lease's own edge extends it, so this also shows that the edge has heard of its turn.
    pub(super) fn renew(&mut self, id: LeaseId) -> UpstreamReply {
        let now = self.now();
        match self.leases.get(id).map(|lease| lease.state) {
            None | Some(Phase::Refused(_)) => return UpstreamReply::Gone,
            Some(Phase::Lapsed) => {
                self.leases.update(id, |lease| lease.expires = lease.expires.max(now + LATE_SETTLE));
                return UpstreamReply::Gone;
            }
            Some(Phase::Queued { .. } | Phase::Held) => {}
            Some(Phase::Offered | Phase::Running) => self.leases.update(id, |lease| {
                lease.state = Phase::Running;
                lease.expires = now + LEASE_LIFETIME;
                lease.edge = None;
            }),
        }
        UpstreamReply::Done
    }

    /// A total only ever rises, so one that is repeated or overtaken changes nothing.
    pub(super) fn count_use(&mut self, id: LeaseId, total: &Amounts) -> Stored<UpstreamReply> {
        let is_open = self.leases.get(id).is_some_and(|lease| matches!(lease.state, Phase::Running | Phase::Lapsed));
        let Some(mut lease) = is_open.then(|| self.leases.take(id)).flatten() else { return Ok(UpstreamReply::Gone) };
        for reservation in &mut lease.reservations {
            let amount = total.of(reservation.count).max(reservation.amount);
            self.counters.adjust(&self.records, reservation, amount)?;
        }
        let reply = if lease.state == Phase::Running {
            self.charge_use(&mut lease, total);
            self.check_spent(&lease, total)?
        } else {
            UpstreamReply::Gone
        };
        self.leases.insert(id, lease);
        Ok(reply)
    }

    fn charge_use(&mut self, lease: &mut UpstreamLease, total: &Amounts) {
        let more = self.service.of(total).saturating_sub(lease.charge.reported);
        let foreseen = more.min(lease.charge.expected);
        lease.charge.reported += more;
        lease.charge.expected -= foreseen;
        self.queue.charge(&lease.request.account, more, foreseen);
        let amounts = lease.request.amounts.at_least(total);
        lease.request = Rc::new(Request { amounts, ..Request::clone(&lease.request) });
    }

    fn check_spent(&mut self, lease: &UpstreamLease, total: &Amounts) -> Stored<UpstreamReply> {
        let capacity = self.capacity.clone();
        let now = self.now();
        let mut wait = Millis::ZERO;
        for (limit, quota) in capacity.quotas() {
            if limit.count != Count::Requests && total.of(limit.count) > 0 {
                let counter = self.counter(limit, quota, &lease.credential, &lease.request.model)?;
                wait = wait.max(counter.falls_to(quota.room_level(0)) - now);
            }
        }
        Ok(if wait.is_zero() || self.policy.shadow { UpstreamReply::Done } else { UpstreamReply::Refused(busy(wait)) })
    }

    pub(super) fn settle(
        &mut self,
        id: LeaseId,
        outcome: UpstreamOutcome,
        observed: Option<Observation>,
    ) -> Stored<UpstreamReply> {
        // A settle that overtakes its acquire must stop that acquire.
        _ = self.first_sight(id);
        let lease = match (self.leases.get(id).map(|lease| lease.state), outcome) {
            (None, _) | (Some(Phase::Held), UpstreamOutcome::Left | UpstreamOutcome::Held(..)) => None,
            (Some(Phase::Queued { .. } | Phase::Refused(_)), _) => self.take_waiter(id).and(None),
            (Some(_), _) => self.leases.take(id),
        };
        let Some(mut lease) = lease else { return Ok(UpstreamReply::Done) };
        if let Some(observation) = observed {
            let Request { account, model, .. } = &*lease.request;
            if self.health.observe(&lease.credential, account, model, observation, self.now()) {
                self.queue.under_review().into_iter().for_each(|id| _ = self.file(id));
            }
        }
        let credential = lease.credential.clone();
        let request = lease.request.clone();
        match outcome {
            UpstreamOutcome::Left => self.conclude(&mut lease, Amounts::default())?,
            UpstreamOutcome::Done(amounts) if lease.state == Phase::Held && amounts.requests == 0 => {
                let held = lease.request.amounts;
                self.conclude(&mut lease, held)?
            }
            UpstreamOutcome::Done(amounts) => self.conclude(&mut lease, amounts)?,
            UpstreamOutcome::Held(amounts, span) => self.hold(id, lease, amounts, span)?,
        }
        self.raise_alerts(&credential, &request, observed)?;
        Ok(UpstreamReply::Done)
    }

    fn hold(&mut self, id: LeaseId, mut lease: UpstreamLease, amounts: Amounts, span: Millis) -> Stored<()> {
        let has_place = self.capacity.slots.is_some() || self.leases.index().held < MAX_REMEMBERED as u64;
        if lease.state == Phase::Lapsed || !has_place {
            return self.lapse(id, lease, amounts, self.now() + span);
        }
        self.recount(&mut lease, amounts)?;
        let request = Rc::new(Request { amounts, ..Request::clone(&lease.request) });
        self.leases
            .insert(id, UpstreamLease { state: Phase::Held, expires: self.now() + span, request, edge: None, ..lease });
        Ok(())
    }

    /// Replaces the reservations with what was used, in the windows and in the fair queue.
    pub(super) fn conclude(&mut self, lease: &mut UpstreamLease, amounts: Amounts) -> Stored<()> {
        if lease.state.has_slot() {
            let service = self.service.at_end(&lease.charge, &amounts, self.queue.clocks());
            self.queue.finish(&lease.request.account, service, lease.charge.expected);
        }
        self.recount(lease, amounts)
    }

    fn recount(&mut self, lease: &mut UpstreamLease, amounts: Amounts) -> Stored<()> {
        self.counters.adjust_all(&self.records, &mut lease.reservations, amounts)
    }

    pub(super) fn expire(&mut self, id: LeaseId, mut lease: UpstreamLease) -> Stored<()> {
        let amounts = lease.request.amounts;
        let expired_at = lease.expires;
        match lease.state {
            Phase::Offered => self.withdraw_offer(id, lease),
            // The upstream may have done the work, so all that was reserved stays counted.
            Phase::Running => self.lapse(id, lease, amounts, expired_at + LATE_SETTLE),
            Phase::Held => self.conclude(&mut lease, amounts),
            Phase::Queued { .. } | Phase::Lapsed | Phase::Refused(_) => Ok(()),
        }
    }

    fn lapse(&mut self, id: LeaseId, mut lease: UpstreamLease, amounts: Amounts, expires: Millis) -> Stored<()> {
        self.conclude(&mut lease, amounts)?;
        self.leases.insert(id, UpstreamLease { state: Phase::Lapsed, expires, edge: None, ..lease });
        let lapsed = &self.leases.index().lapsed;
        if let Some((_, oldest)) = lapsed.first().filter(|_| lapsed.len() > MAX_REMEMBERED) {
            self.leases.take(*oldest);
        }
        Ok(())
    }
}
