//! Exports and restores.

mod deployment;
mod pages;
mod property;

use super::*;
use crate::protocol::backup::{Entry, Restore};
use std::collections::BTreeMap;

/// The pages of an account's export, each laid over those before it.
#[derive(Clone, Default)]
struct Backup(BTreeMap<String, Entry>);

impl Backup {
    /// Gives the next page's cursor.
    fn add(&mut self, page: &Json) -> Option<String> {
        let entries = ["data", "windows"].map(|list| serde_json::from_value::<Vec<Entry>>(page[list].clone()).unwrap());
        self.0.extend(entries.into_iter().flatten().map(|entry| (entry.0.clone(), entry)));
        self.0.retain(|_, entry| entry.1.is_some());
        page["next_cursor"].as_str().map(Into::into)
    }

    /// The commands that restore it, with `size` records in each.
    fn pages(&self, attempt: &str, size: usize) -> Vec<Admin> {
        let (last, rest): (Vec<_>, Vec<_>) =
            self.0.values().cloned().partition(|entry| ["books", "settings"].contains(&entry.0.as_str()));
        let pages = rest.chunks(size).map(<[Entry]>::to_vec).chain([last]);
        pages
            .zip(0..)
            .map(|(records, page)| Admin::Restore(Restore { attempt: attempt.into(), page, records }))
            .collect()
    }
}
