//! The keys of the records that have changed since an export began, in order.

use crate::base::units::Millis;
use std::collections::VecDeque;

/// Past this the oldest changes are forgotten. Only an export that has not had them yet is broken off.
const MAX_BYTES: usize = 4 << 20;

/// Exports that overlap share it.
pub struct ExportWatch {
    pub since: Millis,
    pub until: Millis,
    changes: VecDeque<String>,
    bytes: usize,
    forgotten: u64,
}

fn size_in_memory(key: &str) -> usize {
    key.len() + 32
}

impl ExportWatch {
    pub fn new(since: Millis) -> Self {
        Self { since, until: since, changes: VecDeque::new(), bytes: 0, forgotten: 0 }
    }

    pub fn note(&mut self, key: &str) {
        self.bytes += size_in_memory(key);
        self.changes.push_back(key.into());
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.changes.pop_front()
        {
            self.bytes -= size_in_memory(&oldest);
            self.forgotten += 1;
        }
    }

    /// Of all the changes that there have been.
    pub fn count(&self) -> u64 {
        self.forgotten + self.changes.len() as u64
    }

    /// The changes after the first `seen`; `None` if some of them are forgotten.
    pub fn after(&self, seen: u64) -> Option<impl Iterator<Item = &String>> {
        Some(self.changes.iter().skip(seen.checked_sub(self.forgotten)?.try_into().ok()?))
    }
}
