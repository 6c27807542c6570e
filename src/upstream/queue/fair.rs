//! Who goes next and who is shed. Every step costs O(log n) in the accounts.

use super::classes::{ClassId, Classes, Head, Level, Name};
use super::share::{QueueClocks, Share};
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::lease::table::Change;
use std::collections::{BTreeSet, HashMap};

/// An idle account's counter is dropped after this long, or when there are more than this many.
pub const IDLE_LIFETIME: Millis = Millis::seconds(300);
pub const MAX_IDLE: usize = 10_000;
/// The most classes in which an account waits, and the most more in which its place is remembered.
pub const MAX_PLACES: usize = 32;

struct Waiter {
    account: Name,
    ticket: u64,
    /// `None` while it cannot be served whatever the capacity.
    class: Option<ClassId>,
    /// When its class may have to change.
    review: Option<Millis>,
    /// Capacity that has stood idle for it, as service. Charged when it goes, so that it does not lose its turn.
    idled: f64,
}

#[derive(Default)]
pub struct FairQueue {
    clocks: QueueClocks,
    /// The service in a millisecond of one slot: 1 if service is time, else 0.
    slot_rate: u64,
    shares: HashMap<Name, Share>,
    waiters: HashMap<LeaseId, Waiter>,
    classes: Classes,
    by_crowding: BTreeSet<(Level, (u64, LeaseId))>,
    idle: BTreeSet<(Millis, Name)>,
    reviews: BTreeSet<(Millis, LeaseId)>,
    last_served: Name,
    last_served_level: Level,
}

impl FairQueue {
    pub fn new(slot_rate: u64, now: Millis) -> Self {
        Self { slot_rate, clocks: QueueClocks { now, contended: Millis::ZERO }, ..Self::default() }
    }

    pub fn clocks(&self) -> QueueClocks {
        self.clocks
    }

    pub fn set_clocks(&mut self, clocks: QueueClocks) {
        self.clocks = clocks;
        while let Some((since, _)) = self.idle.first()
            && (self.idle.len() > MAX_IDLE || *since + IDLE_LIFETIME <= clocks.now)
        {
            self.idle.pop_first().inspect(|(_, account)| _ = self.shares.remove(account));
        }
    }

    /// The only way in which a share changes: it is taken out of every index, brought up to date, and put back.
    fn edit(&mut self, account: &str, change: impl FnOnce(&mut Share, &mut Classes)) {
        let found = self.shares.remove_entry(account);
        let (name, mut share) = found
            .inspect(|(name, share)| self.index(name, share, Change::Removed))
            .unwrap_or_else(|| (account.into(), Share::default()));
        share.catch_up(self.clocks, self.slot_rate);
        change(&mut share, &mut self.classes);
        self.index(&name, &share, Change::Added);
        let mut remembered = 0;
        share.places.retain(|class, place| {
            if !place.waiters.is_empty() {
                return true;
            }
            self.classes.close_if_empty(class);
            remembered += 1;
            remembered <= MAX_PLACES && self.classes.epoch(class).is_some()
        });
        if name == self.last_served {
            self.last_served_level = share.level();
        }
        self.shares.insert(name, share);
    }

    fn index(&mut self, name: &Name, share: &Share, change: Change) {
        share.ranks().for_each(|(class, rank, floor)| self.classes.mark(class, rank, floor, change));
        share.crowding().inspect(|crowding| change.mark(&mut self.by_crowding, *crowding));
        if share.is_idle() {
            change.mark(&mut self.idle, (share.counted.now, name.clone()));
        }
    }

    /// What an account that comes back is lifted to.
    fn floor(&self, class: Option<&ClassId>) -> Level {
        self.classes.floor(class).unwrap_or(self.last_served_level)
    }

    /// The waiter is in no class until [`Self::file`] gives it one.
    pub fn join(&mut self, id: LeaseId, ticket: u64, account: &str, weight: u64) {
        self.edit(account, |share, _| {
            share.weight = weight;
            share.waiters.insert((ticket, id));
        });
        self.waiters.insert(id, Waiter { account: account.into(), ticket, class: None, review: None, idled: 0.0 });
    }

    /// Moves a waiter to `class`.
    pub fn file(&mut self, id: LeaseId, class: Option<ClassId>, review: Option<Millis>) {
        let Some(waiter) = self.waiters.get_mut(&id) else { return };
        std::mem::replace(&mut waiter.review, review).inspect(|time| _ = self.reviews.remove(&(*time, id)));
        self.reviews.extend(review.map(|time| (time, id)));
        let old_class = std::mem::replace(&mut waiter.class, class.clone());
        if old_class == class {
            return;
        }
        let account = waiter.account.clone();
        let ticket = (waiter.ticket, id);
        let floor = self.floor(class.as_ref());
        self.edit(&account, |share, classes| {
            if let Some((place, epoch)) = old_class.and_then(|old| share.places.get_mut(&old).zip(classes.epoch(&old)))
            {
                place.waiters.remove(&ticket);
                share.lift = share.lift.max(place.lift + epoch.lift);
            }
            class.inspect(|class| share.enter(class, classes.open(class), floor, ticket));
        });
    }

    pub fn leave(&mut self, id: LeaseId) {
        self.file(id, None, None);
        let Some(Waiter { account, ticket, idled, .. }) = self.waiters.remove(&id) else { return };
        self.edit(&account, |share, _| {
            share.waiters.remove(&(ticket, id));
            share.charge(idled as u64);
        });
    }

    /// A job starts, from the queue or not. The classes in `passed` were ahead of it, and could not use its capacity.
    /// They are lifted to its level, so that a class that is held up by a limit of its own saves nothing up.
    pub fn start(&mut self, id: LeaseId, account: &str, weight: u64, expected: u64, passed: &[ClassId]) {
        let class = self.waiters.get(&id).and_then(|waiter| waiter.class.clone());
        let floor = self.floor(None);
        let mut level = floor;
        self.last_served = account.into();
        self.edit(account, |share, classes| {
            share.weight = weight;
            share.running += 1;
            share.expected += u128::from(expected);
            match class.and_then(|class| share.places.get_mut(&class).zip(classes.epoch(&class))) {
                Some((place, epoch)) => {
                    place.was_served = true;
                    level = share.served + place.lift + epoch.lift;
                }
                None => {
                    share.lift = share.lift.max(floor - share.served);
                    level = share.level();
                }
            }
        });
        self.leave(id);
        passed.iter().for_each(|class| self.classes.lift_to(class, level));
    }

    /// Service that a running job has used, of which `expected` was foreseen.
    pub fn charge(&mut self, account: &str, service: u64, expected: u64) {
        self.edit(account, |share, _| {
            share.expected = share.expected.saturating_sub(expected.into());
            share.charge(service);
        });
    }

    pub fn finish(&mut self, account: &str, service: u64, expected: u64) {
        self.edit(account, |share, _| {
            Change::Removed.count(&mut share.running);
            share.expected = share.expected.saturating_sub(expected.into());
            share.charge(service);
        });
    }

    pub fn note_idling(&mut self, id: LeaseId, service: f64) {
        if let Some(waiter) = self.waiters.get_mut(&id) {
            waiter.idled += service;
        }
    }

    /// Time in a slot is counted only when an account's turn seems to have come, and at most once in `grain`.
    /// True if that may have changed the order.
    pub fn count_running_time(&mut self, account: &str, grain: Millis) -> bool {
        let is_behind = |share: &Share| share.running > 0 && share.counted.contended + grain < self.clocks.contended;
        let is_due = self.slot_rate > 0 && self.shares.get(account).is_some_and(is_behind);
        if is_due {
            self.edit(account, |_, _| {});
        }
        is_due
    }

    pub fn head_after(&self, last: Option<&Head>) -> Option<Head> {
        self.classes.head_after(last)
    }

    /// The account's first waiter in each class of this head's model, where that is older than the head.
    pub fn elders(&self, account: &str, (rank, class): &Head) -> Vec<(LeaseId, ClassId)> {
        let ranks = self.shares.get(account).into_iter().flat_map(Share::ranks);
        let older = ranks.filter(|(own, first, _)| own.model == class.model && first.ticket < rank.ticket);
        older.map(|(own, first, _)| (first.lease, own.clone())).collect()
    }

    /// The newest waiter of the account that has the most for its weight.
    pub fn first_to_shed(&self) -> Option<LeaseId> {
        self.by_crowding.last().map(|(_, (_, id))| *id)
    }

    pub fn next_review(&self) -> Option<(Millis, LeaseId)> {
        self.reviews.first().copied()
    }

    /// The waiters that have a credential out of use.
    pub fn under_review(&self) -> Vec<LeaseId> {
        self.reviews.iter().map(|(_, id)| *id).collect()
    }

    pub fn waiting_accounts(&self) -> usize {
        self.by_crowding.len()
    }

    pub fn waiters_of(&self, account: &str) -> usize {
        self.shares.get(account).map_or(0, |share| share.waiters.len())
    }

    pub fn has_place_for(&self, account: &str, class: &ClassId) -> bool {
        let others = |share: &Share| share.ranks().filter(|(own, ..)| *own != class).count();
        self.shares.get(account).map_or(0, others) < MAX_PLACES
    }

    /// Each account, with its recent service.
    pub fn shares(&self) -> impl Iterator<Item = (&str, &Share, f64)> {
        self.shares.iter().map(|(name, share)| (&**name, share, share.recent_at(self.clocks.now, self.slot_rate)))
    }
}
