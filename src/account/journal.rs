//! Opening an account and committing its changes.
//!
//! A commit is one journal row, however many requests, limits and keys it touches. Before the ring of rows is
//! overwritten, a checkpoint writes each changed value to its own record. Rare changes go straight to their records.

use super::Account;
use super::counter::Counter;
use super::id::{LeaseId, Seen};
use super::lease::{Lease, Leases};
use super::ledger::Totals;
use super::store::{Commit, JOURNAL_ROWS, Records, Store, Stored, from_json, to_json};
use super::table::Table;
use super::verdict::Reply;
use crate::policy::Policy;
use crate::policy::units::{Micros, Millis};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::rc::Rc;

const HEAD: &str = "head";
/// Bounds a row, and the work of opening an account.
const MAX_JOURNAL_BYTES: usize = 1 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Head {
    /// The number of the latest commit.
    pub sequence: u64,
    /// Never steps back.
    pub clock: Millis,
    /// The latest time in any lease id that has been seen.
    pub newest_lease: Millis,
    pub books: Books,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Books {
    pub balance: Micros,
    pub purchased: Micros,
    /// Entries in the ledger.
    pub credits: u64,
    /// Keys that are not revoked.
    pub keys: u64,
    /// Places ever taken in a queue.
    pub tickets: u64,
}

#[derive(Default)]
pub struct Progress {
    checkpoint: u64,
    journal_bytes: usize,
    committed: Books,
}

#[derive(Serialize, Deserialize)]
struct Entry<L> {
    head: Head,
    leases: Vec<(LeaseId, Option<L>)>,
    counters: Vec<(String, Counter)>,
    usage: Vec<(String, Totals)>,
}

impl Account {
    fn blank(policy: Rc<Policy>, records: Records, head: Head) -> Self {
        Self {
            policy,
            records,
            progress: Progress { checkpoint: head.sequence, ..Progress::default() },
            head,
            settings: None,
            keys: HashMap::new(),
            counters: Table::new("counter/"),
            usage: Table::new("usage/"),
            leases: Leases::default(),
            seen: Seen::default(),
            refusals: None,
            woken: Vec::new(),
        }
    }

    pub fn open(policy: Rc<Policy>, store: Rc<dyn Store>) -> Stored<Self> {
        let records = Records::new(store, Millis::ZERO);
        let head: Head = records.get(HEAD)?.unwrap_or_default();
        let mut account = Self::blank(policy, records, head);
        account.load_settings()?;
        account.leases.load(&account.records)?;
        for text in account.records.store.journal(account.head.sequence)? {
            let entry: Entry<Lease> = from_json("the journal", &text)?;
            account.progress.journal_bytes += text.len();
            account.head = entry.head;
            account.leases.replay(entry.leases);
            account.counters.replay(&account.records, entry.counters)?;
            account.usage.replay(&account.records, entry.usage)?;
        }
        account.progress.committed = account.head.books.clone();
        account.seen = Seen::above(account.head.newest_lease);
        Ok(account)
    }

    pub fn has_changes(&self) -> bool {
        self.needs_entry() || !self.records.pending.is_empty()
    }

    fn needs_entry(&self) -> bool {
        let tables = self.leases.is_dirty() || self.counters.is_dirty() || self.usage.is_dirty();
        tables || self.head.books != self.progress.committed || self.records.pending.wipe
    }

    /// All that has changed since the last call. Store it before the next command.
    pub fn commit(&mut self) -> Commit {
        if self.needs_entry() {
            self.head.sequence += 1;
            self.progress.committed = self.head.books.clone();
            let (counters, usage) = (self.counters.take_patches(), self.usage.take_patches());
            let text = to_json(&Entry { head: self.head.clone(), leases: self.leases.take_patches(), counters, usage });
            self.progress.journal_bytes += text.len();
            let ring_is_full = self.head.sequence - self.progress.checkpoint > JOURNAL_ROWS;
            if ring_is_full || self.progress.journal_bytes > MAX_JOURNAL_BYTES || self.records.pending.wipe {
                self.checkpoint();
            } else {
                self.records.pending.entry = Some((self.head.sequence, text));
            }
        }
        std::mem::take(&mut self.records.pending)
    }

    fn checkpoint(&mut self) {
        self.leases.checkpoint(&mut self.records);
        self.counters.checkpoint(&mut self.records);
        self.usage.checkpoint(&mut self.records);
        self.records.put(HEAD.into(), &self.head, None);
        self.progress.checkpoint = self.head.sequence;
        self.progress.journal_bytes = 0;
    }

    /// Forgets everything but the ids of credits. Running jobs find their leases gone.
    pub(super) fn delete(&mut self) -> Reply {
        self.wake_all();
        self.records.wipe();
        let pending = std::mem::take(&mut self.records.pending);
        let records = Records { pending, ..Records::new(self.records.store.clone(), self.now()) };
        let blank = Self::blank(self.policy.clone(), records, Head { books: Books::default(), ..self.head });
        let Self { seen, woken, .. } = std::mem::replace(self, blank);
        (self.seen, self.woken) = (seen, woken);
        Reply::Done
    }
}
