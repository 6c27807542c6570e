//! Grants on their way to an edge: one long poll serves all the waiters of an isolate.

use super::lease::{Phase, UpstreamLease};
use super::pollers::Pollers;
use super::state::Upstream;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::lease::lifetime::{LEASE_LIFETIME, RENEWAL_INTERVAL};
use crate::protocol::upstream::{UpstreamGrant, UpstreamReply};
use crate::storage::store::Stored;
use crate::window::amounts::Amounts;

impl Upstream {
    pub(super) fn poll(&mut self, edge: LeaseId, received: &[LeaseId]) -> Stored<UpstreamReply> {
        received.iter().for_each(|id| self.mark_received(*id));
        if self.pollers.hear(edge, &mut self.records) {
            self.waiters_of(edge).into_iter().for_each(|id| _ = self.file(id));
            self.offer_free_capacity()?;
        }
        let due: Vec<LeaseId> = self.leases.index().grants_of(edge).collect();
        let mut grants = Vec::new();
        for id in due {
            grants.extend(self.give_grant(id)?.map(|grant| (id, grant)));
        }
        Ok(if grants.is_empty() { UpstreamReply::Waiting(RENEWAL_INTERVAL) } else { UpstreamReply::Grants(grants) })
    }

    fn waiters_of(&self, edge: LeaseId) -> Vec<LeaseId> {
        self.leases.index().waiters_of(edge).collect()
    }

    fn mark_received(&mut self, id: LeaseId) {
        match self.leases.get(id).filter(|lease| lease.edge.is_some()).map(|lease| lease.state) {
            Some(Phase::Refused(_)) => _ = self.leases.take(id),
            Some(Phase::Running) => self.leases.update(id, |lease| lease.edge = None),
            _ => {}
        }
    }

    fn give_grant(&mut self, id: LeaseId) -> Stored<Option<Result<UpstreamGrant, Refusal>>> {
        let Some(lease) = self.leases.get(id) else { return Ok(None) };
        let now = self.now();
        if let Phase::Refused(until) = lease.state {
            return Ok(Some(Err(self.refusal(&lease.request.clone(), until - now)?)));
        }
        let grant = UpstreamGrant { credential: lease.credential.clone(), ..UpstreamGrant::default() };
        self.leases.update(id, |lease| {
            lease.state = Phase::Running;
            lease.expires = now + LEASE_LIFETIME;
        });
        Ok(Some(Ok(grant)))
    }

    /// An edge that has stopped polling has died, and its waiters must not keep others out of the queue.
    pub(super) fn drop_dead_edges(&mut self) -> Stored<()> {
        while let Some((_, edge)) = self.pollers.next_expiry().filter(|(expiry, _)| *expiry <= self.now()) {
            self.pollers.remove(edge, &mut self.records);
            self.waiters_of(edge).into_iter().try_for_each(|id| self.turn_away(id))?;
        }
        Ok(())
    }

    pub(super) fn load_pollers(&mut self) -> Stored<()> {
        let waiters = self.leases.ids().into_iter().filter_map(|id| self.leases.get(id));
        let signs_of_life = waiters.filter_map(|lease| match lease.state {
            Phase::Queued { joined, deadline, .. } => Some((lease.edge?, joined.unwrap_or(deadline))),
            _ => None,
        });
        self.pollers = Pollers::load(signs_of_life, &self.records)?;
        Ok(())
    }

    /// No poll came for an offer. The edge may have died, so its other waiters stand aside until it is heard from.
    pub(super) fn withdraw_offer(&mut self, id: LeaseId, mut lease: UpstreamLease) -> Stored<()> {
        self.conclude(&mut lease, Amounts::default())?;
        if let Some(edge) = lease.edge {
            let others = self.waiters_of(edge);
            others.iter().for_each(|id| self.queue.file(*id, None, None));
            self.pollers.mark_silent(edge);
        }
        self.refuse_waiter(id, lease)
    }
}
