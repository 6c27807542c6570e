//! A bound on the counters that an account can open by inventing model names.

use crate::base::units::Millis;
use std::collections::{BTreeMap, BTreeSet};

/// Within the period of the longest limit by model. Models that the policy names, or that are in use, do not count.
pub const MAX_NEW_MODELS: usize = 256;
/// Over all accounts. Past it the oldest are forgotten.
const MAX_NAMES: usize = 16_384;

#[derive(Default)]
pub struct ModelsInUse {
    /// By account, each model with when it stops counting.
    opened: BTreeMap<String, BTreeMap<String, Millis>>,
    by_end: BTreeSet<(Millis, String, String)>,
}

impl ModelsInUse {
    /// Notes that `account` opens counters for `model`, which last until `end`. The error is when it may.
    pub fn open(&mut self, account: &str, model: &str, end: Millis) -> Result<(), Millis> {
        let models = self.opened.entry(account.into()).or_default();
        if models.contains_key(model) {
            return Ok(());
        }
        if models.len() >= MAX_NEW_MODELS {
            return Err(models.values().copied().min().unwrap_or(end));
        }
        models.insert(model.into(), end);
        self.by_end.insert((end, account.into(), model.into()));
        Ok(())
    }

    pub fn forget_before(&mut self, now: Millis) {
        while self.by_end.first().is_some_and(|(end, ..)| *end <= now || self.by_end.len() > MAX_NAMES) {
            let Some((_, account, model)) = self.by_end.pop_first() else { return };
            let Some(models) = self.opened.get_mut(&account) else { continue };
            models.remove(&model);
            if models.is_empty() {
                self.opened.remove(&account);
            }
        }
    }
}
