//! Grants on their way to an edge: one long poll serves all the waiters of an isolate.

use super::dispatch::busy;
use super::lease::{Phase, UpstreamLease};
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
        if self.silent_edges.remove(&edge) {
            self.waiters_of(edge).into_iter().for_each(|id| _ = self.file(id));
            self.offer_free_capacity()?;
        }
        let due: Vec<LeaseId> = self.leases.index().grants_of(edge).collect();
        let grants: Vec<_> = due.into_iter().filter_map(|id| Some((id, self.give_grant(id)?))).collect();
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

    fn give_grant(&mut self, id: LeaseId) -> Option<Result<UpstreamGrant, Refusal>> {
        let lease = self.leases.get(id)?;
        let now = self.now();
        if let Phase::Refused(until) = lease.state {
            return Some(Err(busy(until - now)));
        }
        let grant = UpstreamGrant { credential: lease.credential.clone(), ..UpstreamGrant::default() };
        self.leases.update(id, |lease| {
            lease.state = Phase::Running;
            lease.expires = now + LEASE_LIFETIME;
        });
        Some(Ok(grant))
    }

    /// No poll came for an offer. The edge may have died, so its other waiters stand aside until it is heard from.
    pub(super) fn withdraw_offer(&mut self, id: LeaseId, mut lease: UpstreamLease) -> Stored<()> {
        self.conclude(&mut lease, Amounts::default())?;
        if let Some(edge) = lease.edge {
            let others = self.waiters_of(edge);
            others.iter().for_each(|id| self.queue.file(*id, None, None));
            self.silent_edges.extend(others.first().map(|_| edge));
        }
        self.refuse_waiter(id, lease)
    }
}
