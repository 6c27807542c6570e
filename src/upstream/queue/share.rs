//! One account's counter of service, and its places in the classes.

use super::classes::{ClassId, Epoch, Level, Rank};
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use std::collections::{BTreeMap, BTreeSet};

/// Levels count in parts this fine, so that dividing by a weight loses next to nothing.
const PARTS: Level = 1 << 20;
/// Of the service that a report calls recent.
const HALF_LIFE: Millis = Millis::MINUTE;

/// Oldest first.
pub type Tickets = BTreeSet<(u64, LeaseId)>;

#[derive(Clone, Copy, Default)]
pub struct QueueClocks {
    pub now: Millis,
    /// Runs only while someone waits for what is measured as service.
    pub contended: Millis,
}

pub struct Position {
    /// Of the class's epoch.
    pub serial: u64,
    /// What it was lifted by to stand here, less the class's own lift at the time.
    pub lift: Level,
    pub was_served: bool,
    pub waiters: Tickets,
}

#[derive(Default)]
pub struct Share {
    pub weight: u64,
    pub served: Level,
    /// The most that it has been lifted by, anywhere.
    pub lift: Level,
    /// Service that its running jobs are expected to use.
    pub expected: u128,
    pub running: u64,
    /// Also those that are in no class.
    pub waiters: Tickets,
    /// A place outlives its last waiter for as long as its class lives, so that leaving sheds no debt.
    pub places: BTreeMap<ClassId, Position>,
    /// When its time in slots was last counted.
    pub counted: QueueClocks,
    /// Service as of then, fading with age.
    pub recent: f64,
}

impl Share {
    pub fn level(&self) -> Level {
        self.served + self.lift
    }

    fn weighed(&self, service: u128) -> Level {
        Level::try_from(service).unwrap_or(Level::MAX).saturating_mul(PARTS) / Level::from(self.weight.max(1))
    }

    pub fn charge(&mut self, service: u64) {
        self.served += self.weighed(service.into());
        self.recent += service as f64;
    }

    /// `slot_rate` is the service in a millisecond of one slot.
    pub fn catch_up(&mut self, clocks: QueueClocks, slot_rate: u64) {
        let contended = (clocks.contended - self.counted.contended).times(self.running * slot_rate);
        self.served += self.weighed(contended.0.into());
        self.recent = self.recent_at(clocks.now, slot_rate);
        self.counted = clocks;
    }

    pub fn recent_at(&self, now: Millis, slot_rate: u64) -> f64 {
        let life = HALF_LIFE.0 as f64 / std::f64::consts::LN_2;
        let left = (-((now - self.counted.now).0 as f64) / life).exp();
        self.recent * left + (self.running * slot_rate) as f64 * life * (1.0 - left)
    }

    /// Takes a place in a class, no lower than `floor`, unless it is already waiting there.
    pub fn enter(&mut self, class: &ClassId, epoch: Epoch, floor: Level, ticket: (u64, LeaseId)) {
        let serial = epoch.serial;
        let lift = self.lift - epoch.lift;
        let new_place = || Position { serial, lift, was_served: false, waiters: Tickets::new() };
        let place = self.places.entry(class.clone()).or_insert_with(new_place);
        if place.serial != serial {
            *place = new_place();
        }
        if place.waiters.is_empty() {
            place.lift = place.lift.max(floor - self.served - epoch.lift);
            place.was_served = false;
        }
        place.waiters.insert(ticket);
        self.lift = self.lift.max(place.lift + epoch.lift);
    }

    /// Its rank and its floor in each class where it waits.
    pub fn ranks(&self) -> impl Iterator<Item = (&ClassId, Rank, Level)> {
        self.places.iter().filter_map(|(class, place)| {
            let (ticket, lease) = *place.waiters.first()?;
            let floor = self.served + place.lift;
            let level = floor + self.weighed(self.expected);
            Some((class, Rank { level, was_served: place.was_served, ticket, lease }, floor))
        })
    }

    /// Its waiters for its weight, and the newest of them.
    pub fn crowding(&self) -> Option<(Level, (u64, LeaseId))> {
        Some((self.weighed(self.waiters.len() as u128), *self.waiters.last()?))
    }

    pub fn is_idle(&self) -> bool {
        self.running == 0 && self.waiters.is_empty()
    }
}
