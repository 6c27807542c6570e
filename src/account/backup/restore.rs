//! Making the account again from the pages of an export.
//!
//! The ids of credits outlive a deleted account. Those that the export lacks were applied after it, so their money is
//! not in its books. A restore forgets them, and each is then applied once more when it comes again.

use super::keys::{BOOKS, RESTORING, is_transient};
use crate::account::records::books::Books;
use crate::account::state::{Account, Step};
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::protocol::backup::{Entry, Restore};
use crate::protocol::verdict::Reply;
use crate::storage::records::END;
use crate::storage::store::{PERMANENT, Stored};
use std::collections::BTreeSet;
use std::ops::ControlFlow;

const SETTINGS: &str = "settings";
/// While pages come, `RESTORING` has the attempt and its latest page, and this the first credit not yet compared.
const COMPARED_TO: &str = "restoring/compared";
/// Before the id of each credit that the pages so far have passed over.
const ABSENT: &str = "restoring/absent/";
/// From the last page on, until the account is deleted.
const RESTORED: &str = "restoring/done";

fn conflict(message: &str) -> Refusal {
    Refusal::new(Code::Conflict, message)
}

impl Account {
    /// The account exists only from the last page on, so an attempt that is broken off leaves none.
    pub(in crate::account) fn restore(&mut self, Restore { attempt, page, records }: &Restore) -> Step {
        if self.settings.is_some() {
            return Err(conflict("This account exists already.").into());
        }
        let latest: Option<(String, u64)> = self.records.get(RESTORING)?;
        let follows =
            latest.is_some_and(|(own, latest)| own == *attempt && matches!(page.checked_sub(latest), Some(0 | 1)));
        let compared_to: String = match self.records.get(COMPARED_TO)? {
            _ if *page == 0 => PERMANENT.into(),
            Some(key) if follows => key,
            _ => return Err(conflict("Another import of this account has begun.").param("attempt").into()),
        };
        let books = check_entries(records)?;
        if *page == 0 {
            self.delete();
        }
        self.compare_credits(compared_to, records, books.is_some())?;
        records.iter().filter(|entry| entry.0 != BOOKS).for_each(|entry| entry.restore(&mut self.records));
        self.records.put(RESTORING.into(), &(attempt, page), None);
        let Some(books) = books else { return Ok(Reply::Done) };
        self.complete_restore(books)?;
        self.admin_report()
    }

    /// Notes the credits that are stored and that this page passes over. One that a later page brings is struck off.
    fn compare_credits(&mut self, from: String, page: &[Entry], is_last: bool) -> Stored<()> {
        let brought: BTreeSet<&str> = page.iter().filter_map(|entry| entry.0.strip_prefix(PERMANENT)).collect();
        let after_page = brought.last().map(|id| [PERMANENT, id, "\u{1}"].concat()).unwrap_or_default();
        let to = if is_last { [PERMANENT, END].concat() } else { after_page }.max(from.clone());
        let mut absent = Vec::new();
        let mut compare = |key: &str| {
            absent.extend(key.strip_prefix(PERMANENT).filter(|id| !brought.contains(id)).map(String::from));
            ControlFlow::Continue(())
        };
        // A page of `Records` would leave out all that is stored, after the wipe of a first page.
        self.records.store.scan(&from..&to, i32::MAX as usize, &mut |key, _| compare(&key))?;
        self.records.pending.records.range(from..to.clone()).for_each(|(key, _)| _ = compare(key));
        for id in brought {
            let key = [ABSENT, id].concat();
            if self.records.get::<bool>(&key)?.is_some() {
                self.records.delete(key);
            }
        }
        absent.iter().for_each(|id| self.records.put([ABSENT, id].concat(), &true, None));
        self.records.put(COMPARED_TO.into(), &to, None);
        Ok(())
    }

    fn complete_restore(&mut self, books: Books) -> Stored<()> {
        for (id, _) in self.records.all::<bool>(ABSENT)? {
            self.forget_credit(&id)?;
            self.records.delete([ABSENT, &id].concat());
        }
        self.records.delete(RESTORING.into());
        self.records.delete(COMPARED_TO.into());
        self.records.put(RESTORED.into(), &true, None);
        *self.books_mut() = books;
        // A plan may have expired since the export.
        self.reviewed_at = None;
        self.load_settings()?;
        self.load_billing()
    }

    pub(in crate::account) fn is_being_restored(&self) -> Stored<bool> {
        Ok(self.settings.is_none() && self.records.get::<(String, u64)>(RESTORING)?.is_some())
    }

    pub(in crate::account) fn was_restored(&self) -> Stored<bool> {
        Ok(self.records.get::<bool>(RESTORED)?.is_some())
    }

    /// A new account must not inherit the pages of an import that was broken off.
    pub(in crate::account) fn discard_restore(&mut self) -> Stored<()> {
        if self.is_being_restored()? {
            self.delete();
        }
        Ok(())
    }
}

/// Gives the books, if they are among them.
fn check_entries(entries: &[Entry]) -> Result<Option<Books>, Refusal> {
    let text_of = |key: &str| entries.iter().rfind(|entry| entry.0 == key).and_then(|entry| entry.1.as_deref());
    let books = text_of(BOOKS).and_then(|text| serde_json::from_str(text).ok());
    if books.is_some() != text_of(SETTINGS).is_some() || entries.iter().any(|entry| is_transient(&entry.0)) {
        let message = "records: must be those of an export, with settings and books together on the last page.";
        return Err(Refusal::new(Code::SchemaMismatch, message).param("records"));
    }
    Ok(books)
}
