//! A lease owns all that one request or session has reserved. Slots and holds are derived from the leases.

use super::books::Payer;
use super::clocks::Clocks;
use crate::base::id::LeaseId;
use crate::base::units::{Micros, Millis, Tokens};
use crate::lease::lifetime::NEVER;
use crate::lease::table::{Change, LeaseTable, Leased};
use crate::policy::price::Price;
use crate::protocol::command::{Bill, Dispatch, Idempotency};
use crate::window::counters::Reservation;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashMap};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub state: State,
    pub expires: Millis,
    /// When it joined its queue, or took its slot.
    pub since: Millis,
    pub key: String,
    pub model: String,
    pub price: Price,
    pub tokens: Tokens,
    pub hold: Micros,
    /// The part of the hold that is credit whose time is over.
    #[serde(default, skip_serializing_if = "Micros::is_zero")]
    pub carried: Micros,
    #[serde(rename = "claims")]
    pub reservations: Vec<Reservation>,
    /// The pool that was asked for. Which slots that means depends on the plan of the moment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    /// Where a held job has a slot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upstream: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency: Option<Idempotency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<Box<Clocks>>,
    /// Let through by shadow mode alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// Its plan was not prepaid, so its hold and its cost leave the balance alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unbilled: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Claim,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dispatch: Option<Dispatch>,
    /// It was refused its fallback and may yet be sent as it is, so a repeat of that command must not move it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_pinned: bool,
}

/// The plan that a token claimed for the account when a lease was admitted, or an empty name if it claimed none.
/// Later tokens do not change it. `None` where the policy takes no tokens.
pub type Claim = Option<String>;

impl Lease {
    /// What it holds of the balance.
    pub fn held(&self) -> Micros {
        if self.unbilled { Micros::ZERO } else { self.hold }
    }

    pub fn payer(&self) -> Payer<'_> {
        Payer { key: &self.key, model: &self.model, is_unbilled: self.unbilled, claim: self.claim.as_deref() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// With its ticket.
    Queued(u64),
    /// It has a slot, which goes to the next waiter unless its edge takes it soon.
    Offered,
    Running,
    /// The reply is over, and the job goes on at the origin.
    Held(Bill),
    /// It holds nothing, and is remembered so that a late settle can still charge.
    Lapsed,
}

/// The leases that asked for one pool.
#[derive(Default)]
pub struct Occupancy {
    /// By start time.
    pub running: BTreeSet<(Millis, LeaseId)>,
    /// By ticket, for each claim that waiters have.
    pub waiting: BTreeMap<Claim, BTreeSet<(u64, LeaseId)>>,
}

#[derive(Default)]
pub struct Index {
    pools: BTreeMap<String, Occupancy>,
    sessions: BTreeSet<LeaseId>,
    /// Sessions that count, by key id.
    key_sessions: HashMap<String, u64>,
    counted_sessions: u64,
    metadata_bytes: u64,
    in_progress: HashMap<String, LeaseId>,
    held_jobs: u64,
    waiters: u64,
    held: i128,
    carried: Micros,
}

impl Leased for Lease {
    type Index = Index;

    fn expires(&self) -> Millis {
        self.expires
    }

    fn rewind(&mut self, span: Millis, now: Millis) {
        if self.since <= now {
            return;
        }
        self.since -= span;
        if self.expires != NEVER {
            self.expires -= span;
        }
        self.reservations.iter_mut().for_each(|reservation| reservation.at = now);
        self.session.iter_mut().for_each(|clocks| clocks.rewind(span));
    }

    fn update_index(&self, id: LeaseId, index: &mut Index, change: Change) {
        if self.state == State::Lapsed {
            return;
        }
        index.held += i128::from(self.held().0) * i128::from(change.sign());
        index.carried += self.carried.min(self.hold).times(change.sign());
        debug_assert!(index.held >= 0, "more was released than was held");
        if let Some(pool) = &self.pool {
            let occupancy = index.pools.entry(pool.clone()).or_default();
            if let State::Queued(ticket) = self.state {
                change.mark(occupancy.waiting.entry(self.claim.clone()).or_default(), (ticket, id));
                change.count(&mut index.waiters);
            } else {
                change.mark(&mut occupancy.running, (self.since, id));
            }
        }
        if let Some(clocks) = &self.session {
            index.metadata_bytes =
                index.metadata_bytes.saturating_add_signed(i64::from(clocks.metadata_bytes) * change.sign());
            change.mark(&mut index.sessions, id);
            if !self.shadow {
                change.count(&mut index.counted_sessions);
                change.count(index.key_sessions.entry(self.key.clone()).or_default());
            }
        }
        match (&self.state, &self.idempotency, change) {
            (State::Held(_), ..) => change.count(&mut index.held_jobs),
            (_, None, _) => {}
            _ if self.session.is_some() => {}
            (_, Some(request), Change::Added) => _ = index.in_progress.insert(request.key.clone(), id),
            (_, Some(request), Change::Removed) => _ = index.in_progress.remove(&request.key),
        }
    }
}

pub type Leases = LeaseTable<Lease>;

impl Leases {
    pub fn held(&self) -> Micros {
        Micros::from_count(self.index().held)
    }

    pub fn carried(&self) -> Micros {
        self.index().carried
    }

    pub fn pools(&self) -> impl Iterator<Item = (&str, &Occupancy)> {
        self.index().pools.iter().map(|(name, occupancy)| (name.as_str(), occupancy))
    }

    pub fn has_waiters(&self) -> bool {
        self.index().waiters > 0
    }

    pub fn sessions(&self) -> impl DoubleEndedIterator<Item = LeaseId> {
        self.index().sessions.iter().copied()
    }

    /// The sessions that count against the account's number, or against one key's.
    pub fn session_count(&self, key: Option<&str>) -> u64 {
        let index = self.index();
        key.map_or(index.counted_sessions, |key| index.key_sessions.get(key).copied().unwrap_or(0))
    }

    /// Of all the live sessions.
    pub fn metadata_bytes(&self) -> u64 {
        self.index().metadata_bytes
    }

    /// The unanswered request that has this idempotency key.
    pub fn in_progress(&self, key: &str) -> Option<&Idempotency> {
        self.get(*self.index().in_progress.get(key)?)?.idempotency.as_ref()
    }

    /// Some expiry must be acted on even if no command comes.
    pub fn needs_alarm(&self) -> bool {
        !self.index().sessions.is_empty() || self.index().held_jobs > 0 || self.has_waiters()
    }
}
