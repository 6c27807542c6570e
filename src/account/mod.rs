//! One account as a state machine. It takes a command and the time, and gives an answer and what to store.

mod admit;
mod bucket;
mod cells;
pub mod command;
mod counter;
pub mod directory;
pub mod id;
mod idempotency;
mod journal;
mod keys;
mod lease;
mod ledger;
pub mod payment;
mod queue;
mod refusals;
mod report;
mod rules;
pub mod session;
pub mod settings;
mod settle;
pub mod store;
mod table;
#[cfg(test)]
mod tests;
pub mod verdict;

pub use lease::{LEASE_LIFETIME, RENEWAL_INTERVAL};

use crate::policy::Policy;
use crate::policy::errors::Code;
use crate::policy::units::Millis;
use command::{Admin, Command};
use counter::Counter;
use id::{LeaseId, Seen};
use journal::{Head, Progress};
use keys::Key;
use lease::Leases;
use ledger::Totals;
use refusals::RefusalLog;
use settings::Settings;
use std::collections::HashMap;
use std::rc::Rc;
use store::{Fault, Records, Stored};
use table::Table;
use verdict::{Answer, Refusal, Reply};

/// After a `Fault` its memory may be half changed: drop it, and open the account again.
pub struct Account {
    policy: Rc<Policy>,
    records: Records,
    head: Head,
    progress: Progress,
    /// `None` until the account is created, and after it is deleted.
    settings: Option<Rc<Settings>>,
    keys: HashMap<String, Rc<Key>>,
    counters: Table<Counter>,
    usage: Table<Totals>,
    leases: Leases,
    seen: Seen,
    refusals: Option<RefusalLog>,
    woken: Vec<LeaseId>,
}

/// Why a command went no further.
enum Stop {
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

type Step<T = Reply> = Result<T, Stop>;

impl Account {
    /// The answer must not leave before the next [`Self::commit`] is stored.
    pub fn apply(&mut self, command: &Command, now: Millis) -> Stored<Answer> {
        self.advance(now)?;
        let mut reply = match self.dispatch(command) {
            Ok(reply) => reply,
            Err(Stop::Refused(refusal)) => Reply::Refused(refusal),
            Err(Stop::Fault(fault)) => return Err(fault),
        };
        self.offer_free_slots()?;
        if let Reply::Refused(Refusal { wait: Some(wait), .. }) = &mut reply {
            // After the clock has stepped back, ours stands still until it catches up.
            *wait += self.now() - now;
        }
        let Some(subject) = command.subject() else { return Ok(Answer { reply, standing: None }) };
        if let Some(refusal) = reply.refusal().or(subject.complaint) {
            self.log_refusal(&subject, refusal)?;
        }
        Ok(Answer { reply, standing: self.standing(&subject)? })
    }

    /// Does all that has fallen due by `now`.
    pub fn advance(&mut self, now: Millis) -> Stored<()> {
        self.head.clock = self.head.clock.max(now);
        self.records.now = self.now();
        self.seen.forget_before(self.now());
        self.counters.trim();
        self.usage.trim();
        while let Some((id, lease)) = self.leases.take_expired(self.now()) {
            self.expire(id, lease)?;
        }
        self.save_refusals();
        self.offer_free_slots()
    }

    /// The leases whose edges should stop waiting and ask again.
    pub fn take_woken(&mut self) -> Vec<LeaseId> {
        std::mem::take(&mut self.woken)
    }

    /// When to call [`Self::advance`] even if no command comes. An ordinary lease needs no alarm:
    /// whoever asks next finds it expired.
    pub fn alarm(&self) -> Option<Millis> {
        self.leases.next_expiry().filter(|_| self.leases.needs_alarm())
    }

    /// Other commands are likely to arrive within the same tick.
    pub fn is_busy(&self) -> bool {
        self.leases.len() > 2
    }

    fn now(&self) -> Millis {
        self.head.clock
    }

    fn settings(&self) -> Result<Rc<Settings>, Refusal> {
        self.settings.clone().ok_or_else(Refusal::no_account)
    }

    fn dispatch(&mut self, command: &Command) -> Step {
        match command {
            Command::Admit(admit) => self.admit(admit),
            Command::Wait { lease } => self.wait(*lease),
            Command::Renew { lease } => Ok(self.renew(*lease)),
            Command::Move { lease, demand } => self.move_lease(*lease, demand),
            Command::Settle { lease, outcome, keep } => Ok(self.settle(*lease, outcome, keep.as_ref())?),
            Command::Peek { caller, .. } => self.authenticate(caller).map(|_| Reply::Done),
            Command::Limits { caller } => self.caller_report(caller),
            Command::Socket { lease, event } => self.socket_event(*lease, event),
            Command::Sessions { caller, call } => self.authenticate(caller).and_then(|_| self.session_call(call)),
            Command::Admin(Admin::Configure { changes }) => self.configure(changes),
            Command::Admin(admin) => self.administer(admin),
        }
    }

    fn administer(&mut self, admin: &Admin) -> Step {
        self.settings()?;
        match admin {
            Admin::Read | Admin::Configure { .. } => self.admin_report(),
            Admin::Delete => Ok(self.delete()),
            Admin::AddKey { hash, hint, fields } => self.add_key(hash, hint, fields),
            Admin::ChangeKey { id, fields } => self.change_key(id, fields),
            Admin::RevokeKey { id } => self.revoke_key(id),
            Admin::Keys { cursor } => Ok(Reply::Data(self.list_keys(cursor)?)),
            Admin::Credit { fields } => self.credit(fields),
            Admin::SyncPayment(payment) => Ok(self.sync_payment(payment)?),
            Admin::Ledger { cursor } => self.list_credits(cursor),
            Admin::Usage { from, to, cursor } => self.list_usage(*from, *to, cursor),
            Admin::Refusals => Ok(Reply::Data(self.list_refusals()?)),
            Admin::Sessions(call) => self.session_call(call),
            Admin::SettleJob { lease, fields } => self.settle_job(*lease, fields),
        }
    }
}

fn suspended() -> Refusal {
    Refusal::new(Code::AccountSuspended, "This account is suspended.")
}
