//! An actor's one alarm. After every step, [`Alarm::cover`] makes sure that it rings by the time anything is due.
//!
//! The runtime ignores an alarm that is set to the time that is ringing, and then never rings it. So the alarm is always
//! set to a later time than that, and a ring's own steps set it only at their end.

use super::runtime::Database;
use crate::base::units::Millis;
use crate::storage::store::{Commit, Stored};
use std::cell::Cell;

/// Expired records are unreadable at once, and deleted in batches at least this far apart.
const SWEEP_INTERVAL: Millis = Millis::seconds(1);

/// An alarm that has not rung this long after its time is set again.
const PATIENCE: Millis = Millis::seconds(15);

/// While the actor's clock is behind that of the alarm, rings that come too early are up to this far apart.
const EARLY_RING_PAUSE: Millis = Millis::seconds(1);

#[derive(Clone, Copy, Default, PartialEq)]
enum Status {
    #[default]
    Unread,
    Unset,
    Set(Millis),
    Ringing(Millis),
    /// It is stored for this time, but the runtime may have lost it or given it up.
    Doubtful(Millis),
}

#[derive(Default)]
pub struct Alarm {
    status: Cell<Status>,
    /// Later than the last ring.
    earliest: Cell<Millis>,
    /// No stored record expires before this.
    next_expiry: Cell<Option<Millis>>,
    swept_at: Cell<Millis>,
}

impl Alarm {
    /// Reads what is stored, before the first step. A commit and its alarm can then be stored with no wait between.
    pub async fn load(&self, database: &impl Database, now: Millis) -> Stored<()> {
        if self.status.get() != Status::Unread {
            return Ok(());
        }
        let stored = database.alarm().await?;
        if self.status.get() == Status::Unread {
            self.next_expiry.set(database.next_expiry()?);
            self.swept_at.set(now);
            self.status.set(match stored {
                Some(time) if time < now => Status::Doubtful(time),
                Some(time) => Status::Set(time),
                None => Status::Unset,
            });
        }
        Ok(())
    }

    /// Call it before `commit` is written, with the times at which the machine has something to do.
    ///
    /// Setting the alarm is billed, so it is only brought forward. One that rings too soon sets the next.
    pub fn cover(
        &self,
        database: &impl Database,
        commit: &Commit,
        due: [Option<Millis>; 2],
        now: Millis,
    ) -> Stored<()> {
        let expiries = commit.records.values().flatten().filter_map(|record| record.expires);
        self.next_expiry.set(expiries.chain(self.next_expiry.get()).min());
        let sweep = self.next_expiry.get().map(|expiry| expiry.max(self.swept_at.get().min(now) + SWEEP_INTERVAL));
        let (set, overdue) = match self.status.get() {
            Status::Ringing(_) => return Ok(()),
            Status::Set(time) if time + PATIENCE >= now => (Some(time), None),
            Status::Set(time) | Status::Doubtful(time) => (None, Some(time)),
            Status::Unread | Status::Unset => (None, None),
        };
        let Some(due) = due.into_iter().chain([sweep, overdue]).flatten().min() else { return Ok(()) };
        // A last ring that lies far ahead was in a leap of the clock.
        let time = if self.earliest.get() <= now + Millis::MINUTE { due.max(self.earliest.get()) } else { due };
        if set.is_none_or(|set| time.max(now) < set) {
            database.set_alarm(time.max(Millis(1)))?;
            self.status.set(Status::Set(time.max(now)));
        }
        Ok(())
    }

    pub fn begin_ring(&self, scheduled: Millis, now: Millis) {
        self.status.set(Status::Ringing(scheduled));
        self.earliest.set(scheduled + (scheduled - now).clamp(Millis(1), EARLY_RING_PAUSE));
    }

    /// What a command stores must not depend on a ring that is under way: if that is a repeat and fails, the runtime
    /// does not try it again.
    pub fn note_command(&self) {
        if let Status::Ringing(scheduled) = self.status.get() {
            self.status.set(Status::Doubtful(scheduled));
        }
    }

    pub fn sweep(&self, database: &impl Database, now: Millis) -> Stored<()> {
        database.delete_expired(now)?;
        self.next_expiry.set(database.next_expiry()?);
        self.swept_at.set(now);
        Ok(())
    }

    /// The runtime deletes the alarm that has rung, unless the next [`Self::cover`] sets another.
    pub fn end_ring(&self) {
        self.status.set(Status::Unset);
    }

    /// The runtime will ring again after a pause, which a command need not wait for.
    pub fn fail_ring(&self, scheduled: Millis) {
        self.status.set(Status::Doubtful(scheduled));
    }

    pub fn forget_records(&self) {
        self.next_expiry.set(None);
    }
}
