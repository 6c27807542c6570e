//! How long a call to an upstream goes on after its client has gone.

use crate::base::units::Millis;
use crate::policy::route::HangUp;
use std::cell::Cell;

/// So that the repeat of an idempotent job can have the reply. The runtime allows 30 s from the hang-up.
const FOR_A_REPEAT: Millis = Millis::seconds(25);
const TO_FINISH: Millis = Millis::seconds(20);
pub(super) const FOR_USAGE_ALONE: Millis = Millis::seconds(2);

/// What the bill still lacks.
#[derive(Clone, Copy, PartialEq)]
pub enum Awaited {
    Answer,
    Usage,
    Nothing,
}

pub struct Departure {
    pub(super) hang_up: Cell<HangUp>,
    /// Cleared once the reply turns out to be one that cannot be kept for a repeat.
    pub is_recorded: Cell<bool>,
    pub awaited: Cell<Awaited>,
    left_at: Cell<Option<Millis>>,
}

impl Departure {
    pub(super) fn new(hang_up: HangUp) -> Self {
        let awaited = Cell::new(Awaited::Answer);
        Self { hang_up: Cell::new(hang_up), is_recorded: Cell::new(false), awaited, left_at: Cell::new(None) }
    }

    pub fn has_left(&self) -> bool {
        self.left_at.get().is_some()
    }

    pub fn mark_left(&self, now: Millis) {
        self.left_at.set(self.left_at.get().or(Some(now)));
    }

    pub(super) fn reads_on(&self) -> bool {
        self.hang_up.get() == HangUp::Finish
    }

    /// When nothing is worth waiting for any more; `None` while the client is there.
    pub fn deadline(&self) -> Option<Millis> {
        let grace = match self.awaited.get() {
            _ if self.is_recorded.get() => FOR_A_REPEAT,
            Awaited::Answer | Awaited::Usage if self.reads_on() => TO_FINISH,
            Awaited::Usage => FOR_USAGE_ALONE,
            Awaited::Answer | Awaited::Nothing => Millis::ZERO,
        };
        Some(self.left_at.get()? + grace)
    }
}
