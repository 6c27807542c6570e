//! Creating, changing and deleting the account.

use super::records::books::Books;
use super::state::{Account, Step};
use crate::admin::settings::{Registration, Settings};
use crate::protocol::session::Reason;
use crate::protocol::verdict::Reply;
use crate::storage::records::Records;
use crate::storage::store::Stored;
use serde_json::Value as Json;
use std::rc::Rc;

const RECORD: &str = "settings";

impl Account {
    pub(super) fn load_settings(&mut self) -> Stored<()> {
        self.settings = self.records.get(RECORD)?;
        Ok(())
    }

    pub(super) fn save_settings(&mut self) {
        if let Some(settings) = &self.settings {
            self.records.put(RECORD.into(), settings, None);
        }
        self.has_unsaved_claim = false;
    }

    /// The admin's edge lists the account, even if it is a guest's.
    pub(super) fn configure(&mut self, changes: &Json) -> Step {
        self.discard_restore()?;
        let before = self.settings.as_deref().cloned();
        let is_new = before.is_none();
        let mut before = before.unwrap_or_else(|| Settings { created_at: self.now(), ..Settings::default() });
        // The end of an earlier plan must not end the next.
        if changes.get("plan").is_some_and(|plan| plan.is_null() || before.plan_expires_at <= Some(self.now())) {
            before.plan_expires_at = None;
        }
        let settings =
            Rc::new(Settings { registration: Registration::Listed, ..before.changed(&self.policy, changes)? });
        self.settings = Some(settings.clone());
        self.save_settings();
        if is_new {
            self.grant_on_signup()?;
        }
        self.review_billing()?;
        if settings.suspended {
            self.end_sessions(None, Reason::AccountSuspended)?;
        }
        self.wake_all();
        self.offer_free_slots()?;
        self.admin_report()
    }

    /// Forgets everything but the ids of credits. Running jobs find their leases gone.
    pub(super) fn delete(&mut self) -> Reply {
        self.wake_all();
        self.records.wipe();
        *self.books_mut() = Books::default();
        let pending = std::mem::take(&mut self.records.pending);
        let records = Records { pending, ..Records::new(self.records.store.clone(), self.now()) };
        let deleted = std::mem::replace(self, Self::blank(self.policy.clone(), records));
        self.journal = deleted.journal;
        self.seen = deleted.seen;
        self.woken = deleted.woken;
        Reply::Done
    }
}
