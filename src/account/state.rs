//! What an account holds in memory.

use super::records::billing::Billing;
use super::records::books::{Books, Totals};
use super::records::export_watch::ExportWatch;
use super::records::key::Key;
use super::records::lease::Leases;
use super::records::model_names::ModelNames;
use super::records::refusal_log::RefusalLog;
use super::records::retries::Retries;
use crate::admin::settings::Settings;
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::lease::seen::Seen;
use crate::policy::Policy;
use crate::protocol::alerts::outbox::Outbox;
use crate::protocol::tally::Booking;
use crate::protocol::verdict::Reply;
use crate::storage::journal::{Journal, Part};
use crate::storage::records::Records;
use crate::storage::store::Fault;
use crate::storage::table::Table;
use crate::window::counters::Counters;
use std::collections::HashMap;
use std::rc::Rc;

pub struct Account {
    pub(super) policy: Rc<Policy>,
    pub(super) records: Records,
    pub(super) journal: Journal<Books>,
    /// `None` until the account is created, and after it is deleted.
    pub(super) settings: Option<Rc<Settings>>,
    pub(super) billing: Billing,
    /// Up to when the billing has followed the plan; `None` until the first command.
    pub(super) reviewed_at: Option<Millis>,
    pub(super) outbox: Outbox,
    /// What the step in hand has counted, for alerts.
    pub(super) uses: Vec<Use>,
    /// A token caller has changed the settings, so far only in memory.
    pub(super) has_unsaved_claim: bool,
    /// For a guest: when its storage may be no longer needed.
    pub(super) review_at: Option<Millis>,
    pub(super) keys: HashMap<String, Rc<Key>>,
    pub(super) leases: Leases,
    pub(super) counters: Counters,
    pub(super) usage: Table<Totals>,
    /// One row, whose id is empty.
    pub(super) model_names: Table<ModelNames>,
    pub(super) seen: Seen,
    pub(super) export_watch: Option<ExportWatch>,
    pub(super) unreported: Vec<Booking>,
    pub(super) refusals: Option<RefusalLog>,
    pub(super) retries: Retries,
    pub(super) woken: Vec<LeaseId>,
}

impl Account {
    pub(super) fn blank(policy: Rc<Policy>, records: Records) -> Self {
        Self {
            policy,
            records,
            journal: Journal::default(),
            settings: None,
            billing: Billing::default(),
            reviewed_at: None,
            outbox: Outbox::default(),
            uses: Vec::new(),
            has_unsaved_claim: false,
            review_at: None,
            keys: HashMap::new(),
            leases: Leases::default(),
            counters: Table::new("counter/"),
            usage: Table::new("usage/"),
            model_names: Table::new("models/"),
            seen: Seen::default(),
            export_watch: None,
            unreported: Vec::new(),
            refusals: None,
            retries: Retries::default(),
            woken: Vec::new(),
        }
    }

    /// The journal, with all that it works on.
    pub(super) fn storage(&mut self) -> (&mut Journal<Books>, &mut Records, [Part<'_>; 4]) {
        let Self { journal, records, leases, counters, usage, model_names, .. } = self;
        (journal, records, [("leases", leases), ("counters", counters), ("usage", usage), ("models", model_names)])
    }

    pub(super) fn now(&self) -> Millis {
        self.journal.header.clock
    }

    pub(super) fn books(&self) -> &Books {
        &self.journal.header.books
    }

    pub(super) fn books_mut(&mut self) -> &mut Books {
        &mut self.journal.header.books
    }

    pub(super) fn settings(&self) -> Result<Rc<Settings>, Refusal> {
        self.settings.clone().ok_or_else(Refusal::no_account)
    }
}

/// A request that has been charged, or that a limit has refused.
pub struct Use {
    pub key: String,
    pub model: String,
    pub claim: Option<String>,
    pub refused_by: Option<String>,
}

/// Why a command went no further.
pub enum Stop {
    Refused(Refusal),
    Fault(Fault),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

pub type Step<T = Reply> = Result<T, Stop>;

pub fn suspended() -> Refusal {
    Refusal::new(Code::AccountSuspended, "This account is suspended.")
}
