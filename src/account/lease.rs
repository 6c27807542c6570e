//! A lease owns all that one request or session has reserved. Totals over the leases are derived here, never stored,
//! so a slot or a hold cannot outlive its lease.

use super::command::{Bill, Idempotency};
use super::counter::Shape;
use super::id::LeaseId;
use super::session::Clocks;
use super::store::{END, Records, Stored};
use crate::policy::limit::Count;
use crate::policy::price::Price;
use crate::policy::units::{Micros, Millis, Tokens};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashMap};

pub const LEASE_LIFETIME: Millis = Millis::seconds(30);
pub const RENEWAL_INTERVAL: Millis = Millis::seconds(10);
pub const NEVER: Millis = Millis(u64::MAX);
const PREFIX: &str = "lease/";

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
    pub claims: Vec<Claim>,
    /// The pool that was asked for. Which slots that means depends on the plan of the moment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency: Option<Idempotency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<Box<Clocks>>,
    /// Let through by shadow mode alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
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

/// A lease's part of one counter.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub counter: String,
    pub count: Count,
    pub shape: Shape,
    pub amount: u64,
    pub at: Millis,
}

/// The leases that asked for one pool.
#[derive(Default)]
pub struct Occupancy {
    /// By start time.
    pub running: BTreeSet<(u64, LeaseId)>,
    /// By ticket.
    pub waiting: BTreeSet<(u64, LeaseId)>,
}

#[derive(Default)]
pub struct Leases {
    all: HashMap<LeaseId, Lease>,
    by_expiry: BTreeSet<(u64, LeaseId)>,
    pools: HashMap<String, Occupancy>,
    sessions: BTreeSet<LeaseId>,
    /// Sessions that count, by key id.
    key_sessions: HashMap<String, u64>,
    counted_sessions: u64,
    in_progress: HashMap<String, LeaseId>,
    held_jobs: u64,
    waiters: u64,
    held: i128,
    /// Changed since the last commit, and since the last checkpoint; each with whether it existed then.
    dirty: BTreeMap<LeaseId, bool>,
    unsaved: BTreeMap<LeaseId, bool>,
}

impl Leases {
    pub fn get(&self, id: LeaseId) -> Option<&Lease> {
        self.all.get(&id)
    }

    pub fn insert(&mut self, id: LeaseId, lease: Lease) {
        self.dirty.entry(id).or_insert(false);
        self.index(id, &lease, true);
        self.all.insert(id, lease);
    }

    /// A lease is changed by taking it out and putting it back.
    pub fn take(&mut self, id: LeaseId) -> Option<Lease> {
        let lease = self.all.remove(&id)?;
        self.dirty.entry(id).or_insert(true);
        self.index(id, &lease, false);
        Some(lease)
    }

    pub fn update(&mut self, id: LeaseId, change: impl FnOnce(&mut Lease)) {
        if let Some(mut lease) = self.take(id) {
            change(&mut lease);
            self.insert(id, lease);
        }
    }

    fn index(&mut self, id: LeaseId, lease: &Lease, present: bool) {
        fn mark<T: Ord>(set: &mut BTreeSet<T>, item: T, present: bool) {
            let _ = if present { set.insert(item) } else { set.remove(&item) };
        }
        let step = if present { 1 } else { -1 };
        let count = |count: &mut u64| *count = count.saturating_add_signed(step);
        mark(&mut self.by_expiry, (lease.expires.0, id), present);
        if lease.state == State::Lapsed {
            return;
        }
        self.held += i128::from(lease.hold.0) * i128::from(step);
        if let Some(pool) = &lease.pool {
            let occupancy = self.pools.entry(pool.clone()).or_default();
            if let State::Queued(ticket) = lease.state {
                mark(&mut occupancy.waiting, (ticket, id), present);
                count(&mut self.waiters);
            } else {
                mark(&mut occupancy.running, (lease.since.0, id), present);
            }
        }
        if lease.session.is_some() {
            mark(&mut self.sessions, id, present);
            if !lease.shadow {
                count(&mut self.counted_sessions);
                count(self.key_sessions.entry(lease.key.clone()).or_default());
            }
        }
        match (&lease.state, &lease.idempotency) {
            (State::Held(_), _) => count(&mut self.held_jobs),
            (_, Some(_)) if lease.session.is_some() => {}
            (_, Some(request)) if present => _ = self.in_progress.insert(request.key.clone(), id),
            (_, Some(request)) => _ = self.in_progress.remove(&request.key),
            (_, None) => {}
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn held(&self) -> Micros {
        Micros::from_count(self.held)
    }

    pub fn pools(&self) -> impl Iterator<Item = (&str, &Occupancy)> {
        self.pools.iter().map(|(name, occupancy)| (name.as_str(), occupancy))
    }

    pub fn has_waiters(&self) -> bool {
        self.waiters > 0
    }

    pub fn sessions(&self) -> impl DoubleEndedIterator<Item = LeaseId> {
        self.sessions.iter().copied()
    }

    /// The sessions that count against the account's number, or against one key's.
    pub fn session_count(&self, key: Option<&str>) -> u64 {
        key.map_or(self.counted_sessions, |key| self.key_sessions.get(key).copied().unwrap_or(0))
    }

    /// The unanswered request that has this idempotency key.
    pub fn in_progress(&self, key: &str) -> Option<&Idempotency> {
        self.get(*self.in_progress.get(key)?)?.idempotency.as_ref()
    }

    /// Some expiry must be acted on even if no command comes.
    pub fn needs_alarm(&self) -> bool {
        !self.sessions.is_empty() || self.held_jobs > 0 || self.has_waiters()
    }

    pub fn next_expiry(&self) -> Option<Millis> {
        self.by_expiry.first().map(|(expires, _)| Millis(*expires)).filter(|expires| *expires != NEVER)
    }

    pub fn take_expired(&mut self, now: Millis) -> Option<(LeaseId, Lease)> {
        let (_, id) = *self.by_expiry.first().filter(|(expires, _)| *expires <= now.0)?;
        Some((id, self.take(id)?))
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub fn take_patches(&mut self) -> Vec<(LeaseId, Option<&Lease>)> {
        let mut patches = Vec::new();
        while let Some((id, existed)) = self.dirty.pop_first() {
            let lease = self.all.get(&id);
            let has_row = *self.unsaved.entry(id).or_insert(existed);
            if lease.is_none() && !has_row {
                self.unsaved.remove(&id);
            }
            if lease.is_some() || existed {
                patches.push((id, lease));
            }
        }
        patches
    }

    pub fn replay(&mut self, patches: Vec<(LeaseId, Option<Lease>)>) {
        for (id, lease) in patches {
            self.take(id);
            if let Some(lease) = lease {
                self.insert(id, lease);
            }
        }
        self.take_patches();
    }

    pub fn load(&mut self, records: &Records) -> Stored<()> {
        let mut from = Some(String::new());
        while let Some(start) = from {
            let page = records.page::<(LeaseId, Lease)>(PREFIX, &start..END, 1000)?;
            page.items.into_iter().for_each(|(_, (id, lease))| self.insert(id, lease));
            from = page.next;
        }
        self.dirty.clear();
        Ok(())
    }

    pub fn checkpoint(&mut self, records: &mut Records) {
        while let Some((id, _)) = self.unsaved.pop_first() {
            let key = format!("{PREFIX}{id}");
            match self.all.get(&id) {
                Some(lease) => records.put(key, &(id, lease), None),
                None => records.delete(key),
            }
        }
    }
}
