//! An account's id gets credit for one trial. Like a credit's id, the record of it outlives the account.

use crate::account::ledger::{Applied, Kind, TRIAL};
use crate::account::state::Account;
use crate::base::units::Micros;
use crate::storage::store::{PERMANENT, Stored};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Trial {
    #[serde(flatten)]
    credit: Applied,
    subscription: Option<String>,
    /// A restore has gone back to before it, so that subscription may have the credit again.
    #[serde(default)]
    is_undone: bool,
}

fn key() -> String {
    [PERMANENT, TRIAL].concat()
}

impl Account {
    pub(super) fn has_had_trial(&self, subscription: &str) -> Stored<bool> {
        let may_resume = |trial: &Trial| trial.is_undone && trial.subscription.as_deref() == Some(subscription);
        Ok(self.records.get(&key())?.is_some_and(|trial| !may_resume(&trial)))
    }

    pub(super) fn note_trial(&mut self, subscription: &str, amount: Micros) {
        let credit = Applied::new(Kind::Included, amount);
        self.records.put(key(), &Trial { credit, subscription: Some(subscription.into()), is_undone: false }, None);
    }

    pub(in crate::account) fn undo_trial(&mut self) -> Stored<()> {
        if let Some(trial) = self.records.get(&key())? {
            self.records.put(key(), &Trial { is_undone: true, ..trial }, None);
        }
        Ok(())
    }
}
