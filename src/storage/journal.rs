//! Opening a state machine and committing its changes.
//!
//! A commit is one journal row, however many requests, limits and keys it touches. Before the ring of rows is
//! overwritten, a checkpoint writes each changed value to its own record. Rare changes go straight to their records.

use super::records::Records;
use super::store::{Commit, JOURNAL_ROWS, Stored, from_json};
use crate::base::json::to_json;
use crate::base::units::Millis;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

const HEADER: &str = "head";
/// Bounds a row, and the work of opening a machine.
const MAX_JOURNAL_BYTES: usize = 1 << 20;
/// A step of the clock that is longer than this is a leap. After a shorter step back, time stands still.
const LEAP: Millis = Millis::MINUTE;
/// A leap back that undoes no leap forward is believed only once it has lasted this long.
const DOUBT: Millis = Millis::seconds(5);
/// A leap can be undone only until the next checkpoint, so it starts with room for this many commits.
const ROWS_AFTER_LEAP: u64 = 16;

/// A part of a machine that changes with most commands, and so is stored through the journal.
pub trait Journaled {
    /// Reads what it keeps in memory at all times, as of the last checkpoint.
    fn load(&mut self, _records: &Records) -> Stored<()> {
        Ok(())
    }

    fn is_dirty(&self) -> bool;

    /// JSON of what has changed since the last call.
    fn take_patches(&mut self) -> String;

    fn replay(&mut self, records: &Records, patches: &str) -> Stored<()>;

    /// Writes to its own records all that is only in the journal.
    fn checkpoint(&mut self, records: &mut Records);

    /// The clock has come back to the records' time. Whatever is changed goes into a checkpoint.
    fn rewind(&mut self, records: &Records, rewind: &Rewind) -> Stored<()>;
}

pub struct Rewind {
    /// The time that the clock had reached.
    pub from: Millis,
    /// The part's patches from the last checkpoint up to the leap forward; `None` if that state is gone.
    pub before_leap: Option<Vec<String>>,
}

#[derive(PartialEq)]
pub enum Tick {
    Forward,
    Rewound,
}

/// The time and the sequence number before the clock's latest leap forward.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Leap(Millis, u64);

/// With its name in a journal row.
pub type Part<'a> = (&'static str, &'a mut dyn Journaled);

type JournalEntry<'a> = BTreeMap<&'a str, &'a RawValue>;

/// What every row begins with. `books` are the machine's own few totals.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Header<B> {
    /// The number of the latest commit.
    sequence: u64,
    /// Steps back only when it is rewound.
    pub clock: Millis,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    leap: Option<Leap>,
    /// The latest time in any lease id that has been seen.
    pub newest_lease: Millis,
    pub books: B,
}

#[derive(Default)]
pub struct Journal<B> {
    pub header: Header<B>,
    /// The sequence number of the last checkpoint, and the bytes of the rows since.
    checkpoint: u64,
    bytes: usize,
    committed_books: B,
    /// The first time at which the clock was seen to have leapt back.
    behind_since: Option<Millis>,
    needs_checkpoint: bool,
}

impl<B: Clone + Default + PartialEq + Serialize + DeserializeOwned> Journal<B> {
    /// Brings `parts` up to the last commit.
    pub fn open(records: &Records, parts: &mut [Part]) -> Stored<Self> {
        let mut header: Header<B> = records.get(HEADER)?.unwrap_or_default();
        let checkpoint = header.sequence;
        parts.iter_mut().try_for_each(|(_, part)| part.load(records))?;
        let mut bytes = 0;
        for text in records.store.journal(checkpoint)? {
            bytes += text.len();
            let row: JournalEntry = from_json("the journal", &text)?;
            header = from_json("the journal", row.get(HEADER).map_or("", |header| header.get()))?;
            for (name, part) in parts.iter_mut() {
                // A part is missing from the rows of a release that did not have it.
                row.get(name).map_or(Ok(()), |patches| part.replay(records, patches.get()))?;
            }
        }
        Ok(Self { committed_books: header.books.clone(), header, checkpoint, bytes, ..Self::default() })
    }

    /// Sets the machine's clock. One that has leapt ahead and come back would otherwise stand still until then.
    pub fn tick(&mut self, now: Millis, records: &mut Records, parts: &mut [Part]) -> Stored<Tick> {
        let clock = self.header.clock;
        let undone = self.header.leap.filter(|Leap(start, _)| now + LEAP >= *start);
        self.behind_since = (now + LEAP < clock).then(|| self.behind_since.unwrap_or(now).min(now));
        if self.behind_since.is_some_and(|since| undone.is_some() || now >= since + DOUBT) {
            return self.rewind(now, undone, records, parts).map(|()| Tick::Rewound);
        }
        if now > clock + LEAP && !clock.is_zero() {
            if self.header.sequence - self.checkpoint + ROWS_AFTER_LEAP > JOURNAL_ROWS {
                records.now = clock;
                self.checkpoint(records, parts);
            }
            self.header.leap = Some(Leap(clock, self.header.sequence));
        }
        self.header.clock = clock.max(now);
        records.now = self.header.clock;
        Ok(Tick::Forward)
    }

    fn rewind(&mut self, now: Millis, leap: Option<Leap>, records: &mut Records, parts: &mut [Part]) -> Stored<()> {
        let from = self.header.clock;
        // No earlier than before the leap, since counters hold entries up to then.
        self.header.clock = leap.map_or(now, |Leap(start, _)| start.max(now));
        self.header.newest_lease = self.header.clock;
        self.header.leap = None;
        self.behind_since = None;
        self.needs_checkpoint = true;
        records.now = self.header.clock;
        let rows_before = leap.and_then(|Leap(_, sequence)| sequence.checked_sub(self.checkpoint));
        let texts = records.store.journal(self.checkpoint)?;
        let rows: Vec<JournalEntry> = texts.iter().map(|text| from_json("the journal", text)).collect::<Stored<_>>()?;
        for (name, part) in parts {
            let patches = |count: u64| {
                let rows = rows.iter().take(count as usize);
                rows.filter_map(|row| Some(row.get(name)?.get().to_string())).collect()
            };
            part.rewind(records, &Rewind { from, before_leap: rows_before.map(patches) })?;
        }
        Ok(())
    }

    pub fn has_changes(&self, records: &Records, parts: &[Part]) -> bool {
        self.needs_row(records, parts) || !records.pending.is_empty()
    }

    fn needs_row(&self, records: &Records, parts: &[Part]) -> bool {
        let is_dirty = parts.iter().any(|(_, part)| part.is_dirty());
        is_dirty || self.header.books != self.committed_books || records.pending.wipe || self.needs_checkpoint
    }

    /// All that has changed since the last call. Store it before the next command.
    pub fn commit(&mut self, records: &mut Records, parts: &mut [Part]) -> Commit {
        if self.needs_row(records, parts) {
            let row = self.next_row(parts);
            self.bytes += row.len();
            let ring_is_full = self.header.sequence - self.checkpoint > JOURNAL_ROWS;
            if ring_is_full || self.bytes > MAX_JOURNAL_BYTES || records.pending.wipe || self.needs_checkpoint {
                self.checkpoint(records, parts);
            } else {
                records.pending.entry = Some((self.header.sequence, row));
            }
        }
        debug_assert!(self.header.sequence - self.checkpoint <= JOURNAL_ROWS, "the ring would lose a row");
        debug_assert!(!self.needs_row(records, parts) || records.pending.wipe, "a change was left out");
        std::mem::take(&mut records.pending)
    }

    /// Brings every record up to date with the next commit, for a reader of records alone.
    pub fn flush(&mut self, records: &mut Records, parts: &mut [Part]) {
        if self.needs_row(records, parts) || self.header.sequence > self.checkpoint {
            self.next_row(parts);
            self.checkpoint(records, parts);
        }
    }

    fn next_row(&mut self, parts: &mut [Part]) -> String {
        self.header.sequence += 1;
        self.committed_books = self.header.books.clone();
        let mut row = ["{\"", HEADER, "\":", &to_json(&self.header)].concat();
        for (name, part) in parts {
            row.extend([",\"", name, "\":", &part.take_patches()]);
        }
        row + "}"
    }

    fn checkpoint(&mut self, records: &mut Records, parts: &mut [Part]) {
        parts.iter_mut().for_each(|(_, part)| part.checkpoint(records));
        records.put(HEADER.into(), &self.header, None);
        self.checkpoint = self.header.sequence;
        self.bytes = 0;
        self.needs_checkpoint = false;
    }
}
