//! A store in memory, which counts what is asked of it.

use super::store::{Commit, JOURNAL_ROWS, PERMANENT, Record, Store, Stored, Visit};
use crate::base::units::Millis;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Default)]
pub struct Memory {
    pub records: RefCell<BTreeMap<String, Record>>,
    pub ring: RefCell<BTreeMap<u64, (u64, String)>>,
    pub rows_written: Cell<usize>,
    pub lookups: Cell<usize>,
}

impl Memory {
    pub fn write(&self, commit: Commit) {
        self.rows_written.set(self.rows_written.get() + commit.records.len() + usize::from(commit.entry.is_some()));
        let mut records = self.records.borrow_mut();
        let mut ring = self.ring.borrow_mut();
        if commit.wipe {
            ring.clear();
            records.retain(|key, _| key.starts_with(PERMANENT));
        }
        for (key, record) in commit.records {
            match record {
                Some(record) => records.insert(key, record),
                None => records.remove(&key),
            };
        }
        ring.extend(commit.entry.map(|entry| (entry.0 % JOURNAL_ROWS, entry)));
    }

    pub fn sweep(&self, now: Millis) {
        self.records.borrow_mut().retain(|_, record| record.expires.is_none_or(|expires| expires > now));
    }

    pub fn next_expiry(&self) -> Option<Millis> {
        self.records.borrow().values().filter_map(|record| record.expires).min()
    }

    pub fn count(&self, prefix: &str) -> usize {
        self.records.borrow().keys().filter(|key| key.starts_with(prefix)).count()
    }
}

impl Store for Memory {
    fn get(&self, key: &str) -> Stored<Option<Record>> {
        self.lookups.set(self.lookups.get() + 1);
        Ok(self.records.borrow().get(key).cloned())
    }

    fn scan(&self, keys: Range<&str>, limit: usize, visit: Visit) -> Stored<()> {
        let records = self.records.borrow();
        let mut found = records.range(keys.start.to_string()..keys.end.to_string()).take(limit);
        _ = found.try_for_each(|(key, record)| visit(key.clone(), record.clone()));
        Ok(())
    }

    fn journal(&self, sequence: u64) -> Stored<Vec<String>> {
        let mut entries: Vec<_> = self.ring.borrow().values().filter(|entry| entry.0 > sequence).cloned().collect();
        entries.sort();
        Ok(entries.into_iter().map(|(_, text)| text).collect())
    }
}
