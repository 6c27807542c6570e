//! Handing out the account's records, page by page.
//!
//! Traffic goes on during an export of many pages. So the account logs which records change meanwhile, and each page
//! corrects the earlier ones: together the pages are the state at the moment of the last.

use super::keys::{BOOKS, is_exported, is_window};
use crate::account::records::books::Books;
use crate::account::records::export_watch::ExportWatch;
use crate::account::state::{Account, Step};
use crate::base::code::Code;
use crate::base::cursor::{read_cursor, write_cursor};
use crate::base::json::to_json;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::protocol::backup::{Entry, ExportPage, PAGE, stored_page};
use crate::protocol::verdict::Reply;
use crate::storage::records::{END, PAGE_BYTES};
use crate::storage::store::{Commit, Stored};
use std::collections::BTreeSet;

/// Since an export's latest page.
const PATIENCE: Millis = Millis::seconds(300);

/// How far an export has come.
struct Position {
    /// Tells which watch it began under.
    since: Millis,
    /// The number of the watch's changes that it has had.
    seen: u64,
    /// The first key that it has not read.
    from: String,
}

impl Position {
    /// A key may have characters that a cursor may not.
    fn cursor(&self) -> String {
        write_cursor(&format!("{} {} {}", self.since.0, self.seen, hex::encode(&self.from)))
    }

    fn read(text: &str) -> Option<Self> {
        let mut parts = text.split(' ');
        let since = Millis(parts.next()?.parse().ok()?);
        let seen = parts.next()?.parse().ok()?;
        Some(Self { since, seen, from: String::from_utf8(hex::decode(parts.next()?).ok()?).ok()? })
    }
}

fn broken_off(cause: &str) -> Refusal {
    Refusal::new(Code::Conflict, format!("{cause} Start the export of this account again.")).param("cursor")
}

impl Account {
    pub(in crate::account) fn watch_commit(&mut self, commit: &Commit) {
        let now = self.now();
        self.export_watch.take_if(|watch| watch.until < now);
        let Some(watch) = &mut self.export_watch else { return };
        commit.records.keys().filter(|key| is_exported(&self.policy, key)).for_each(|key| watch.note(key));
    }

    pub(in crate::account) fn export(&mut self, cursor: &str) -> Step {
        let mut position = self.position(&read_cursor(cursor)?)?;
        let mut entries = self.corrections(&mut position)?;
        let (unread, next) = stored_page(&self.records, &position.from, PAGE, |key| is_exported(&self.policy, key))?;
        entries.extend(unread);
        let is_behind = self.export_watch.as_ref().is_some_and(|watch| position.seen < watch.count());
        let next_cursor = next.or_else(|| is_behind.then(|| END.into())).map(|from| {
            let until = self.now() + PATIENCE;
            self.export_watch.get_or_insert_with(|| ExportWatch::new(position.since)).until = until;
            Position { from, ..position }.cursor()
        });
        if next_cursor.is_none() {
            self.add_latest(&mut entries);
        }
        let (windows, data) = entries.into_iter().partition(|entry| is_window(&entry.0));
        Ok(Reply::data(ExportPage { object: "list", data, windows, next_cursor }))
    }

    fn position(&self, cursor: &str) -> Result<Position, Refusal> {
        let watch = self.export_watch.as_ref();
        if cursor.is_empty() {
            let (since, seen) = watch.map_or((self.now(), 0), |watch| (watch.since, watch.count()));
            return Ok(Position { since, seen, from: String::new() });
        }
        let position = Position::read(cursor).filter(|position| watch.is_some_and(|it| it.since == position.since));
        position
            .ok_or_else(|| broken_off("The account has restarted, or five minutes have passed since the last page."))
    }

    /// Up to a page of the records that have changed since the export read them.
    fn corrections(&self, position: &mut Position) -> Step<Vec<Entry>> {
        let Some(watch) = &self.export_watch else { return Ok(Vec::new()) };
        let outrun = || broken_off("Too many of the account's records have changed since the last page.");
        let mut entries = Vec::new();
        let mut corrected = BTreeSet::new();
        let mut bytes = 0;
        for key in watch.after(position.seen).ok_or_else(outrun)? {
            if entries.len() == PAGE || bytes >= PAGE_BYTES {
                break;
            }
            position.seen += 1;
            if *key < position.from && corrected.insert(key) {
                let entry = self.stored_entry(key)?;
                bytes += entry.1.as_ref().map_or(0, String::len);
                entries.push(entry);
            }
        }
        Ok(entries)
    }

    fn stored_entry(&self, key: &str) -> Stored<Entry> {
        Ok(Entry::new(key.into(), self.records.store.get(key)?))
    }

    /// What has not reached its own record yet.
    fn add_latest(&mut self, entries: &mut Vec<Entry>) {
        let (journal, records, mut parts) = self.storage();
        journal.flush(records, &mut parts);
        let pending = self.records.pending.records.iter().filter(|(key, _)| is_exported(&self.policy, key));
        entries.extend(pending.map(|(key, record)| Entry::new(key.clone(), record.clone())));
        entries.push(Entry(BOOKS.into(), Some(to_json(&Books { tickets: 0, ..self.books().clone() })), None));
    }
}
