//! Records that change with most requests. Each is loaded on first use; its changes go to the journal,
//! and reach its own row only at a checkpoint.

use super::store::{Page, Records, Stored};
use crate::policy::units::Millis;
use serde::{Serialize, de::DeserializeOwned};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Callers choose model names, so the cache needs a bound.
const MAX_CLEAN: usize = 4096;

pub trait Journaled: Clone + Default + Serialize + DeserializeOwned {
    /// What has changed since the last patch, as absolute values.
    fn patch(&mut self) -> Self {
        self.clone()
    }

    fn merge(&mut self, patch: Self) {
        *self = patch;
    }

    fn expires(&self) -> Option<Millis> {
        None
    }
}

pub struct Table<T> {
    prefix: &'static str,
    cache: BTreeMap<String, T>,
    /// Changed since the last commit.
    dirty: BTreeSet<String>,
    /// In the journal, but not yet in its own row.
    unsaved: BTreeSet<String>,
}

impl<T: Journaled> Table<T> {
    pub fn new(prefix: &'static str) -> Self {
        Self { prefix, cache: BTreeMap::new(), dirty: BTreeSet::new(), unsaved: BTreeSet::new() }
    }

    /// A change made through this is stored only after [`Self::touch`].
    pub fn read(&mut self, records: &Records, id: &str) -> Stored<&mut T> {
        let stored = if self.cache.contains_key(id) { None } else { records.get(&[self.prefix, id].concat())? };
        Ok(self.cache.entry(id.into()).or_insert_with(|| stored.unwrap_or_default()))
    }

    pub fn touch(&mut self, id: &str) {
        if !self.dirty.contains(id) {
            self.dirty.insert(id.into());
        }
    }

    pub fn write(&mut self, records: &Records, id: &str) -> Stored<&mut T> {
        self.touch(id);
        self.read(records, id)
    }

    /// A stored page, with the changes that have not reached their rows.
    pub fn page(&self, records: &Records, range: Range<&str>, limit: usize) -> Stored<Page<T>> {
        let Page { items, next } = records.page(self.prefix, range.clone(), limit)?;
        let span = range.start..next.as_deref().unwrap_or(range.end);
        let changed = self.unsaved.union(&self.dirty).filter(|id| span.contains(&id.as_str()));
        let mut merged = BTreeMap::new();
        merged.extend(items);
        merged.extend(changed.filter_map(|id| Some((id.clone(), self.cache.get(id)?.clone()))));
        Ok(Page { items: merged.into_iter().collect(), next })
    }

    pub fn trim(&mut self) {
        if self.cache.len() > MAX_CLEAN + self.unsaved.len() + self.dirty.len() {
            self.cache.retain(|id, _| self.unsaved.contains(id) || self.dirty.contains(id));
        }
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub fn take_patches(&mut self) -> Vec<(String, T)> {
        let mut patches = Vec::new();
        while let Some(id) = self.dirty.pop_first() {
            patches.extend(self.cache.get_mut(&id).map(|value| (id.clone(), value.patch())));
            self.unsaved.insert(id);
        }
        patches
    }

    pub fn replay(&mut self, records: &Records, patches: Vec<(String, T)>) -> Stored<()> {
        for (id, patch) in patches {
            self.read(records, &id)?.merge(patch);
            self.unsaved.insert(id);
        }
        Ok(())
    }

    pub fn checkpoint(&mut self, records: &mut Records) {
        while let Some(id) = self.unsaved.pop_first() {
            let key = [self.prefix, &id].concat();
            match self.cache.get(&id).filter(|value| value.expires().is_none_or(|expires| expires > records.now)) {
                Some(value) => records.put(key, value, value.expires()),
                None => records.delete(key),
            }
        }
    }
}
