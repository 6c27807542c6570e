//! Stored records on their way to a backup, and back.

use crate::base::units::Millis;
use crate::storage::records::{END, PAGE_BYTES, Records};
use crate::storage::store::{Record, Stored};
use serde::{Deserialize, Serialize};
use std::ops::ControlFlow;

/// The newest version of an export that this release can restore. Version 2 has windows.
pub const EXPORT_VERSION: u32 = 2;
/// The most records that one page reads.
pub const PAGE: usize = 2000;

/// A record's key, its text and its expiry. With no text, it takes back an entry of an earlier page.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry(pub String, pub Option<String>, pub Option<Millis>);

impl Entry {
    pub fn new(key: String, record: Option<Record>) -> Self {
        let (text, expires) = record.map(|record| (record.value, record.expires)).unzip();
        Self(key, text, expires.flatten())
    }

    pub fn restore(&self, records: &mut Records) {
        let record = self.1.clone().map(|value| Record { value, expires: self.2 });
        records.pending.records.insert(self.0.clone(), record);
    }
}

/// The committed records from the key `from` on that `is_kept` takes, and the key at which the next page starts.
pub fn stored_page(
    records: &Records,
    from: &str,
    limit: usize,
    is_kept: impl Fn(&str) -> bool,
) -> Stored<(Vec<Entry>, Option<String>)> {
    let mut entries = Vec::new();
    let mut next = None;
    let mut count = 0;
    let mut bytes = 0;
    records.store.scan(from..END, limit + 1, &mut |key, record| {
        if count == limit || bytes >= PAGE_BYTES {
            next = Some(key);
            return ControlFlow::Break(());
        }
        count += 1;
        bytes += record.value.len();
        if is_kept(&key) {
            entries.push(Entry::new(key, Some(record)));
        }
        ControlFlow::Continue(())
    })?;
    Ok((entries, next))
}

/// One page of an account that is being exported. An entry replaces any earlier one with its key.
#[derive(Serialize)]
pub struct ExportPage {
    pub object: &'static str,
    pub data: Vec<Entry>,
    /// Apart, so that the command of an older release leaves them out of the version that it writes.
    pub windows: Vec<Entry>,
    pub next_cursor: Option<String>,
}

/// One page of an account that is being restored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Restore {
    /// Tells one attempt from another.
    pub attempt: String,
    /// From 0. The last is the one with the account's settings.
    pub page: u64,
    pub records: Vec<Entry>,
}
