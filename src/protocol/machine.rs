//! What the actor shell asks of a state machine. A machine does no I/O, and takes the time as an argument.

use super::alerts::outbox::Outbox;
use super::tally::Booking;
use super::wire::Message;
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::storage::records::Records;
use crate::storage::store::{Commit, Store, Stored};
use std::rc::Rc;

pub type AnswerOf<M> = <<M as Machine>::Command as Message>::Answer;

/// After a fault its memory may be half changed: drop it, and open it again.
pub trait Machine: Sized + 'static {
    type Command: Message;

    fn open(policy: Rc<Policy>, store: Rc<dyn Store>) -> Stored<Self>;

    /// The answer must not leave before the next [`Self::commit`] is stored.
    fn apply(&mut self, command: &Self::Command, now: Millis) -> Stored<AnswerOf<Self>>;

    fn has_changes(&mut self) -> bool;

    /// All that has changed since the last call. Store it before the next command.
    fn commit(&mut self) -> Commit;

    /// Does all that has fallen due by `now`.
    fn advance(&mut self, _now: Millis) -> Stored<()> {
        Ok(())
    }

    /// When to call [`Self::advance`] even if no command comes.
    fn alarm(&self) -> Option<Millis> {
        None
    }

    /// As [`Self::alarm`], for what may be lost with the actor's memory. A timer costs no write.
    fn timer(&self) -> Option<Millis> {
        None
    }

    /// Asked at the end of every ring. True if it holds nothing of worth, so that all its storage can go.
    fn is_disposable(&mut self) -> Stored<bool> {
        Ok(false)
    }

    /// How long the answer to a long poll is kept back, unless its id is woken.
    fn poll_time(_answer: &AnswerOf<Self>) -> Option<Millis> {
        None
    }

    /// The ids whose edges should stop waiting and ask again.
    fn take_woken(&mut self) -> Vec<LeaseId> {
        Vec::new()
    }

    /// Its alerts, and the records that keep them.
    fn outbox(&mut self) -> Option<(&mut Outbox, &mut Records)> {
        None
    }

    /// What it has booked since the last call that no edge counts for the overview.
    fn take_unreported(&mut self) -> Vec<Booking> {
        Vec::new()
    }

    /// Other commands are likely to arrive within the same tick.
    fn is_busy(&self) -> bool {
        false
    }
}
