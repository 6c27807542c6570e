//! Storage as the state machines see it: ordered records that can be read at once, and changes that wait for a commit.

use super::verdict::Refusal;
use crate::policy::errors::Code;
use crate::policy::units::Millis;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

/// The version of the tables, the record keys and the JSON in them.
pub const FORMAT: u32 = 1;
/// The journal is a ring of this many rows, so an entry never needs deleting.
pub const JOURNAL_ROWS: u64 = 128;
/// Records under this prefix outlive their account, so that no payment is ever credited twice.
pub const PERMANENT: &str = "credit/";

/// Storage failed, or holds what cannot be read.
#[derive(Clone, Debug)]
pub struct Fault(pub String);

pub type Stored<T> = Result<T, Fault>;

#[derive(Clone, Debug)]
pub struct Record {
    pub value: String,
    /// From then on it is not read, and the store may delete it.
    pub expires: Option<Millis>,
}

pub trait Store {
    fn get(&self, key: &str) -> Stored<Option<Record>>;
    /// The first `limit` records in `keys`, in order.
    fn scan(&self, keys: Range<&str>, limit: usize) -> Stored<Vec<(String, Record)>>;
    /// The journal's entries after the one numbered `sequence`, in order.
    fn journal(&self, sequence: u64) -> Stored<Vec<String>>;
}

/// To be stored whole or not at all.
#[derive(Clone, Debug, Default)]
pub struct Commit {
    /// First delete the journal and every record that is not [`PERMANENT`].
    pub wipe: bool,
    /// `None` deletes.
    pub records: BTreeMap<String, Option<Record>>,
    pub entry: Option<(u64, String)>,
}

impl Commit {
    pub fn is_empty(&self) -> bool {
        !self.wipe && self.records.is_empty() && self.entry.is_none()
    }
}

/// A store with the changes that are not yet committed laid over it.
pub(super) struct Records {
    pub store: Rc<dyn Store>,
    pub now: Millis,
    pub pending: Commit,
}

pub(super) struct Page<T> {
    /// Each with its key, less the prefix.
    pub items: Vec<(String, T)>,
    /// The first key of the next page.
    pub next: Option<String>,
}

impl Records {
    pub fn new(store: Rc<dyn Store>, now: Millis) -> Self {
        Self { store, now, pending: Commit::default() }
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Stored<Option<T>> {
        self.text(key)?.map(|text| from_json(key, &text)).transpose()
    }

    fn text(&self, key: &str) -> Stored<Option<String>> {
        Ok(self.live(match self.pending.records.get(key) {
            Some(record) => record.clone(),
            None if self.pending.wipe && !key.starts_with(PERMANENT) => None,
            None => self.store.get(key)?,
        }))
    }

    fn live(&self, record: Option<Record>) -> Option<String> {
        record.filter(|record| record.expires.is_none_or(|expires| expires > self.now)).map(|record| record.value)
    }

    pub fn put(&mut self, key: String, value: &impl Serialize, expires: Option<Millis>) {
        self.pending.records.insert(key, Some(Record { value: to_json(value), expires }));
    }

    pub fn delete(&mut self, key: String) {
        self.pending.records.insert(key, None);
    }

    pub fn wipe(&mut self) {
        self.pending.wipe = true;
        self.pending.records.retain(|key, _| key.starts_with(PERMANENT));
    }

    /// Up to `limit` records whose keys are `prefix` and then something in `range`.
    pub fn page<T: DeserializeOwned>(&self, prefix: &str, range: Range<&str>, limit: usize) -> Stored<Page<T>> {
        let Page { items, next } = self.texts(prefix, range, limit)?;
        let items = items.into_iter().map(|(key, text)| from_json(&key, &text).map(|value| (key, value)));
        Ok(Page { items: items.collect::<Stored<_>>()?, next })
    }

    fn texts(&self, prefix: &str, range: Range<&str>, limit: usize) -> Stored<Page<String>> {
        let (from, to) = ([prefix, range.start].concat(), [prefix, range.end.max(range.start)].concat());
        let stored = if self.pending.wipe { Vec::new() } else { self.store.scan(&from..&to, limit + 1)? };
        let mut rows = BTreeMap::new();
        rows.extend(stored.into_iter().map(|(key, record)| (key, Some(record))));
        let pending = self.pending.records.range(from..to).take(limit + 1);
        rows.extend(pending.map(|(key, record)| (key.clone(), record.clone())));
        let short = |key: &str| key.strip_prefix(prefix).unwrap_or(key).to_string();
        let next = rows.keys().nth(limit).map(|key| short(key));
        let items = rows.into_iter().take(limit).filter_map(|(key, record)| Some((short(&key), self.live(record)?)));
        Ok(Page { items: items.collect(), next })
    }
}

/// Sorts after every key.
pub(super) const END: &str = "\u{10ffff}\u{10ffff}";

impl<T> Page<T> {
    /// The page as the API lists it.
    pub fn json(&self, item: impl Fn(&str, &T) -> Json) -> Json {
        let data: Json = self.items.iter().map(|(key, value)| item(key, value)).collect();
        json!({ "object": "list", "data": data, "next_cursor": self.next.as_deref().map(write_cursor) })
    }
}

pub fn write_cursor(key: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(key)
}

pub fn read_cursor(cursor: &str) -> Result<String, Refusal> {
    let key = BASE64_URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let wrong = || Refusal::new(Code::SchemaMismatch, "cursor: must be a next_cursor from this list.").param("cursor");
    key.filter(|key| !key.contains(char::is_control)).ok_or_else(wrong)
}

/// Our types have only text keys, so serialising them cannot fail.
pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

pub(super) fn from_json<T: DeserializeOwned>(key: &str, text: &str) -> Stored<T> {
    serde_json::from_str(text).map_err(|error| Fault(format!("{key} cannot be read, at column {}", error.column())))
}
