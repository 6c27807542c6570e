//! A lease owns a request's place in the queue, or its slot and reservations. Slots are derived from the leases.

use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::health::Applicant;
use crate::lease::lifetime::{LONGEST_HOLD, NEVER};
use crate::lease::table::{Change, LeaseTable, Leased};
use crate::protocol::upstream::Patience;
use crate::window::amounts::Amounts;
use crate::window::counters::Reservation;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// The most that are kept of refusals that nobody collects, of lapsed leases, and of held jobs that need no slot.
pub const MAX_REMEMBERED: usize = 10_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub account: String,
    pub weight: u64,
    pub model: String,
    pub amounts: Amounts,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sticky: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_fallback: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub avoid: Vec<String>,
}

impl Request {
    pub fn applicant<'a>(&'a self, credentials: &'a [String], patience: Patience) -> Applicant<'a> {
        let Self { account, model, sticky, avoid, .. } = self;
        Applicant { credentials, account, model, sticky: *sticky, avoid, patience }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UpstreamLease {
    pub state: Phase,
    pub expires: Millis,
    pub request: Rc<Request>,
    /// The isolate that has yet to hear of its turn.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub edge: Option<LeaseId>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub credential: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reservations: Vec<Reservation>,
    #[serde(skip)]
    pub charge: ServiceCharge,
}

/// What a running job counts for in the fair queue. Like the queue's counters, it starts afresh after a restart.
#[derive(Clone, Copy, Debug, Default)]
pub struct ServiceCharge {
    /// Service that is expected of it, and taken back at its end.
    pub expected: u64,
    /// Service that is certain already: its request, or what a session has reported so far.
    pub reported: u64,
    pub started: Option<Millis>,
    /// The queue's clock of contention, at its start.
    pub contended: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// It holds nothing but its place.
    Queued {
        ticket: u64,
        deadline: Millis,
        /// Release 2 stored none.
        #[serde(default)]
        joined: Option<Millis>,
    },
    /// It has its slot and reservations, which go to the next waiter unless a poll collects them soon.
    Offered,
    Running,
    /// The reply is over, and the job goes on at the upstream.
    Held,
    /// It has no slot, and is remembered so that a late settle can still correct its counts.
    Lapsed,
    /// A waiter that was turned away, with the time to come back.
    Refused(Millis),
}

impl Phase {
    pub fn has_slot(self) -> bool {
        matches!(self, Self::Offered | Self::Running | Self::Held)
    }
}

impl UpstreamLease {
    /// One that holds nothing, and never expires.
    pub fn new(state: Phase, request: Rc<Request>, edge: Option<LeaseId>) -> Self {
        let (credential, reservations, charge) = Default::default();
        Self { state, expires: NEVER, request, edge, credential, reservations, charge }
    }
}

type ByEdge = BTreeSet<(LeaseId, LeaseId)>;

#[derive(Default)]
pub struct LeaseIndex {
    pub active: u64,
    active_by_credential: BTreeMap<String, u64>,
    pub held: u64,
    /// By deadline.
    pub waiting: BTreeSet<(Millis, LeaseId)>,
    waiting_by_edge: ByEdge,
    grants: ByEdge,
    /// These two by expiry.
    pub lapsed: BTreeSet<(Millis, LeaseId)>,
    pub refused: BTreeSet<(Millis, LeaseId)>,
}

impl Leased for UpstreamLease {
    type Index = LeaseIndex;

    fn expires(&self) -> Millis {
        self.expires
    }

    /// A leap ends every lease but a hold that is longer, so the others began during it.
    fn rewind(&mut self, span: Millis, now: Millis) {
        if self.state == Phase::Held && span < LONGEST_HOLD {
            return;
        }
        if self.expires != NEVER {
            self.expires -= span;
        }
        if let Phase::Queued { deadline: time, .. } | Phase::Refused(time) = &mut self.state {
            *time -= span;
        }
        self.reservations.iter_mut().for_each(|reservation| reservation.at = reservation.at.min(now));
    }

    fn update_index(&self, id: LeaseId, index: &mut LeaseIndex, change: Change) {
        if self.state.has_slot() {
            change.count(&mut index.active);
            change.count(index.active_by_credential.entry(self.credential.clone()).or_default());
        }
        match self.state {
            Phase::Queued { deadline, .. } => change.mark(&mut index.waiting, (deadline, id)),
            Phase::Held => change.count(&mut index.held),
            Phase::Lapsed => change.mark(&mut index.lapsed, (self.expires, id)),
            Phase::Refused(_) => change.mark(&mut index.refused, (self.expires, id)),
            Phase::Offered | Phase::Running => {}
        }
        match (self.edge, self.state) {
            (Some(edge), Phase::Queued { .. }) => change.mark(&mut index.waiting_by_edge, (edge, id)),
            (Some(edge), _) => change.mark(&mut index.grants, (edge, id)),
            (None, _) => {}
        }
    }
}

impl LeaseIndex {
    pub fn active_with(&self, credential: &str) -> u64 {
        self.active_by_credential.get(credential).copied().unwrap_or(0)
    }

    pub fn waiters_of(&self, edge: LeaseId) -> impl Iterator<Item = LeaseId> {
        of_edge(&self.waiting_by_edge, edge)
    }

    /// The offers, grants and refusals that `edge` has not yet said that it has received.
    pub fn grants_of(&self, edge: LeaseId) -> impl Iterator<Item = LeaseId> {
        of_edge(&self.grants, edge)
    }
}

fn of_edge(set: &ByEdge, edge: LeaseId) -> impl Iterator<Item = LeaseId> {
    let from_first = set.range((edge, LeaseId::new(Millis::ZERO, 0))..);
    from_first.take_while(move |(own, _)| *own == edge).map(|(_, id)| *id)
}

pub type UpstreamLeases = LeaseTable<UpstreamLease>;
