//! What an upstream's actor holds in memory.

use super::lease::UpstreamLeases;
use super::model_names::ModelsInUse;
use super::pollers::Pollers;
use super::queue::classes::{ClassId, CredentialSet, Name};
use super::queue::fair::FairQueue;
use super::service::Service;
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::health::Health;
use crate::lease::seen::Seen;
use crate::policy::Policy;
use crate::policy::upstream::Capacity;
use crate::protocol::alerts::outbox::Outbox;
use crate::storage::journal::{Journal, Part};
use crate::storage::records::Records;
use crate::storage::table::Table;
use crate::window::counters::Counters;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::rc::Rc;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Identity {
    /// An actor learns from its first command which upstream it is.
    pub upstream: String,
}

/// What waiters that cannot go yet keep from those behind them, as of the last look at the queue.
#[derive(Default)]
pub struct Claims {
    /// Credentials whose slots, or limits over all models, are waited for.
    pub general: CredentialSet,
    /// Credentials whose limits for one model are.
    pub by_model: BTreeMap<Name, CredentialSet>,
    /// The classes of those waiters.
    pub classes: Vec<ClassId>,
    /// The waiters for which capacity stands idle, each with the service that this costs in a millisecond.
    pub idling: Vec<(LeaseId, f64)>,
    pub wants_tokens: bool,
    /// When a window may have changed any of this.
    pub until: Option<Millis>,
}

impl Claims {
    pub fn against(&self, model: &str) -> CredentialSet {
        self.general | self.by_model.get(model).copied().unwrap_or(0)
    }
}

pub struct Upstream {
    pub(super) policy: Rc<Policy>,
    pub(super) records: Records,
    pub(super) journal: Journal<Identity>,
    /// It has at least one credential, once the upstream is known.
    pub(super) capacity: Rc<Capacity>,
    pub(super) leases: UpstreamLeases,
    pub(super) counters: Counters,
    pub(super) seen: Seen,
    pub(super) health: Health,
    pub(super) service: Service,
    pub(super) queue: FairQueue,
    pub(super) claims: Claims,
    pub(super) last_ticket: u64,
    pub(super) model_names: ModelsInUse,
    pub(super) pollers: Pollers,
    pub(super) outbox: Outbox,
    /// When each credential that is being refused was told of. Loaded on first use.
    pub(super) told_refused: Option<BTreeMap<String, Millis>>,
    pub(super) woken: Vec<LeaseId>,
}

impl Upstream {
    pub(super) fn blank(policy: Rc<Policy>, records: Records) -> Self {
        Self {
            policy,
            records,
            journal: Journal::default(),
            capacity: Rc::default(),
            leases: UpstreamLeases::default(),
            counters: Table::new("counter/"),
            seen: Seen::default(),
            health: Health::default(),
            service: Service::default(),
            queue: FairQueue::default(),
            claims: Claims::default(),
            last_ticket: 0,
            model_names: ModelsInUse::default(),
            pollers: Pollers::default(),
            outbox: Outbox::default(),
            told_refused: None,
            woken: Vec::new(),
        }
    }

    /// The journal, with all that it works on.
    pub(super) fn storage(&mut self) -> (&mut Journal<Identity>, &mut Records, [Part<'_>; 2]) {
        let Self { journal, records, leases, counters, .. } = self;
        (journal, records, [("leases", leases), ("counters", counters)])
    }

    pub(super) fn now(&self) -> Millis {
        self.journal.header.clock
    }

    pub(super) fn queued(&self) -> u64 {
        self.leases.index().waiting.len() as u64
    }

    /// Remembers `id`. If it may have been seen before, the error is a time that a new id can take.
    pub(super) fn first_sight(&mut self, id: LeaseId) -> Result<(), Millis> {
        self.seen.first_sight(id, self.now())?;
        self.journal.header.newest_lease = self.journal.header.newest_lease.max(id.time());
        Ok(())
    }
}
