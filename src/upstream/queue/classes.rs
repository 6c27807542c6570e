//! Waiters that need the same things stand in one class, so only the head of each class is ever looked at.

use crate::base::id::LeaseId;
use crate::lease::table::Change;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::rc::Rc;

/// Service received, divided by weight.
pub type Level = i128;
pub type Name = Rc<str>;
/// A bit for each credential, in the policy's order.
pub type CredentialSet = u128;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClassId {
    /// Empty unless a limit counts by model.
    pub model: Name,
    pub credentials: CredentialSet,
}

/// An account's rank in a class. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// With what its running jobs are expected to use.
    pub level: Level,
    /// An account that has just come wins a tie.
    pub was_served: bool,
    /// Its oldest waiter there.
    pub ticket: u64,
    pub lease: LeaseId,
}

pub type Head = (Rank, ClassId);

struct Class {
    epoch: Epoch,
    ranks: BTreeSet<Rank>,
    /// Levels without what is only expected, which may yet be taken back; each with its rank's ticket.
    floors: BTreeSet<(Level, u64)>,
}

/// One life of a class, from its first waiter until it is empty.
#[derive(Clone, Copy)]
pub struct Epoch {
    pub serial: u64,
    /// Added to every level in the class, so that all can be lifted in one step.
    pub lift: Level,
}

impl Class {
    fn head(&self) -> Option<Rank> {
        self.ranks.first().map(|rank| Rank { level: rank.level + self.epoch.lift, ..*rank })
    }
}

#[derive(Default)]
pub struct Classes {
    all: BTreeMap<ClassId, Class>,
    heads: BTreeSet<Head>,
    opened: u64,
}

impl Classes {
    pub fn open(&mut self, id: &ClassId) -> Epoch {
        self.opened += 1;
        let epoch = Epoch { serial: self.opened, lift: 0 };
        self.all.entry(id.clone()).or_insert(Class { epoch, ranks: BTreeSet::new(), floors: BTreeSet::new() }).epoch
    }

    pub fn epoch(&self, id: &ClassId) -> Option<Epoch> {
        self.all.get(id).map(|class| class.epoch)
    }

    pub fn close_if_empty(&mut self, id: &ClassId) {
        if self.all.get(id).is_some_and(|class| class.ranks.is_empty()) {
            self.all.remove(id);
        }
    }

    /// `rank` and `floor` are without the class's lift.
    pub fn mark(&mut self, id: &ClassId, rank: Rank, floor: Level, change: Change) {
        self.edit(id, |class| {
            change.mark(&mut class.ranks, rank);
            change.mark(&mut class.floors, (floor, rank.ticket));
        });
    }

    /// Brings a class's head up to `level`, keeping the order within it.
    pub fn lift_to(&mut self, id: &ClassId, level: Level) {
        self.edit(id, |class| class.epoch.lift += class.head().map_or(0, |head| (level - head.level).max(0)));
    }

    fn edit(&mut self, id: &ClassId, change: impl FnOnce(&mut Class)) {
        let Some(class) = self.all.get_mut(id) else { return };
        let before = class.head();
        change(class);
        let after = class.head();
        if before != after {
            before.inspect(|rank| Change::Removed.mark(&mut self.heads, (*rank, id.clone())));
            self.heads.extend(after.map(|rank| (rank, id.clone())));
        }
    }

    /// The heads of the classes, in the order of their turns.
    pub fn head_after(&self, last: Option<&Head>) -> Option<Head> {
        self.heads.range((last.map_or(Unbounded, Excluded), Unbounded)).next().cloned()
    }

    /// The lowest level among those who wait in `own`, or in the class whose turn it is.
    pub fn floor(&self, own: Option<&ClassId>) -> Option<Level> {
        let classes = self.heads.first().map(|(_, id)| id).into_iter().chain(own).filter_map(|id| self.all.get(id));
        classes.filter_map(|class| Some(class.floors.first()?.0 + class.epoch.lift)).min()
    }
}
