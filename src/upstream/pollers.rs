//! The edges that have waiters, and when each was last heard from.
//!
//! A waiter is not renewed by itself, since a poll would then rewrite the whole queue. Its edge's poll stands for it.

use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::lease::lifetime::{LEASE_LIFETIME, RENEWAL_INTERVAL};
use crate::storage::records::Records;
use crate::storage::store::Stored;
use std::collections::{BTreeMap, BTreeSet};

const PREFIX: &str = "poller/";
/// A poll is noted only this long after the last that was, so short waits and quick polls cost no row.
const GRAIN: Millis = Millis(RENEWAL_INTERVAL.0 / 2);

#[derive(Clone, Copy, Default)]
struct Poller {
    heard: Millis,
    has_record: bool,
    /// It has let an offer lapse, so its waiters get no other until it polls again.
    is_silent: bool,
}

#[derive(Default)]
pub struct Pollers {
    all: BTreeMap<LeaseId, Poller>,
    by_time: BTreeSet<(Millis, LeaseId)>,
}

impl Pollers {
    /// From each waiter's edge, with a time at which that was alive.
    pub fn load(waiters: impl Iterator<Item = (LeaseId, Millis)>, records: &Records) -> Stored<Self> {
        let mut pollers = Self::default();
        for (edge, alive_at) in waiters {
            let poller = match pollers.all.get(&edge) {
                Some(known) => *known,
                None => {
                    let heard: Option<Millis> = records.get(&record_key(edge))?;
                    Poller { heard: heard.unwrap_or_default(), has_record: heard.is_some(), is_silent: false }
                }
            };
            pollers.set(edge, Poller { heard: poller.heard.max(alive_at), ..poller });
        }
        Ok(pollers)
    }

    fn set(&mut self, edge: LeaseId, poller: Poller) {
        if let Some(old) = self.all.insert(edge, poller) {
            self.by_time.remove(&(old.heard, edge));
        }
        self.by_time.insert((poller.heard, edge));
    }

    pub fn add(&mut self, edge: LeaseId, now: Millis) {
        if !self.all.contains_key(&edge) {
            self.set(edge, Poller { heard: now, ..Poller::default() });
        }
    }

    pub fn remove(&mut self, edge: LeaseId, records: &mut Records) {
        let Some(poller) = self.all.remove(&edge) else { return };
        self.by_time.remove(&(poller.heard, edge));
        if poller.has_record {
            records.delete(record_key(edge));
        }
    }

    /// Notes a poll. True if the edge had been silent.
    pub fn hear(&mut self, edge: LeaseId, records: &mut Records) -> bool {
        let Some(poller) = self.all.get_mut(&edge) else { return false };
        let was_silent = std::mem::take(&mut poller.is_silent);
        let now = records.now;
        if poller.heard.0.abs_diff(now.0) >= GRAIN.0 {
            self.set(edge, Poller { heard: now, has_record: true, is_silent: false });
            records.put(record_key(edge), &now, None);
        }
        was_silent
    }

    pub fn mark_silent(&mut self, edge: LeaseId) {
        self.all.get_mut(&edge).into_iter().for_each(|poller| poller.is_silent = true);
    }

    /// For a queue that has been built anew, with every waiter in it.
    pub fn forgive_silence(&mut self) {
        self.all.values_mut().for_each(|poller| poller.is_silent = false);
    }

    #[cfg(test)]
    pub fn is_silent(&self, edge: LeaseId) -> bool {
        self.all.get(&edge).is_some_and(|poller| poller.is_silent)
    }

    /// The first edge that will be taken for dead, and when.
    pub fn next_expiry(&self) -> Option<(Millis, LeaseId)> {
        self.by_time.first().map(|(heard, edge)| (*heard + LEASE_LIFETIME, *edge))
    }
}

fn record_key(edge: LeaseId) -> String {
    format!("{PREFIX}{edge}")
}
