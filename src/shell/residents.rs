//! Frees the memory of the actors that the runtime has evicted.
//!
//! The runtime does not say when it evicts one, and the shell is dropped only when the garbage collector finalizes
//! its JavaScript wrapper. The wrapper is small, so that may take long, and the WASM's memory never shrinks.

use crate::base::units::Millis;
use std::rc::Weak;

/// Twice the time after which the runtime may evict an actor that has no call and no timer.
pub const IDLE: Millis = Millis::seconds(20);
const REVIEW_INTERVAL: Millis = Millis::seconds(1);

pub trait Resident {
    /// Drops its machine, if that has been [`IDLE`]. An actor that lives on opens it again from storage.
    fn unload_if_idle(&self, now: Millis);
}

/// The shells of one isolate.
#[derive(Default)]
pub struct Residents {
    shells: Vec<Weak<dyn Resident>>,
    reviewed_at: Millis,
}

impl Residents {
    /// The idle ones give their memory back first, so that the new one can use it.
    pub fn add(&mut self, shell: Weak<dyn Resident>, now: Millis) {
        if now.0.abs_diff(self.reviewed_at.0) >= REVIEW_INTERVAL.0 {
            self.reviewed_at = now;
            self.shells.retain(|shell| shell.upgrade().inspect(|shell| shell.unload_if_idle(now)).is_some());
        }
        self.shells.push(shell);
    }
}
