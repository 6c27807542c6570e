//! The account as its shell drives it.

use super::state::{Account, Step, Stop};
use super::subject::Subject;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::lease::seen::Seen;
use crate::policy::Policy;
use crate::protocol::alerts::outbox::Outbox;
use crate::protocol::command::{Admin, Command};
use crate::protocol::machine::Machine;
use crate::protocol::tally::Booking;
use crate::protocol::verdict::{Answer, Reply};
use crate::storage::journal::{Journal, Tick};
use crate::storage::records::Records;
use crate::storage::store::{Commit, Store, Stored};
use std::rc::Rc;

impl Machine for Account {
    type Command = Command;

    fn open(policy: Rc<Policy>, store: Rc<dyn Store>) -> Stored<Self> {
        let mut account = Self::blank(policy, Records::new(store, Millis::ZERO));
        account.load_settings()?;
        account.load_billing()?;
        account.outbox = Outbox::open(&account.policy, &account.records)?;
        let (journal, records, mut parts) = account.storage();
        *journal = Journal::open(records, &mut parts)?;
        account.seen = Seen::above(account.journal.header.newest_lease);
        Ok(account)
    }

    fn apply(&mut self, command: &Command, now: Millis) -> Stored<Answer> {
        self.advance(now)?;
        let balance = self.books().balance;
        let slots = self.slots_ended_by(command)?;
        let (mut reply, released) = match self.dispatch(command) {
            Ok(reply) => (reply, slots),
            Err(Stop::Refused(refusal)) => (Reply::Refused(refusal), Vec::new()),
            Err(Stop::Fault(fault)) => return Err(fault),
        };
        self.lapse_freed(self.now());
        if let (Command::Admit(admit), Some(Refusal { limit: Some(limit), .. })) = (command, reply.refusal()) {
            self.note_use(&admit.caller.id(), &admit.demand.model, None, Some(limit));
        }
        self.raise_alerts(balance)?;
        self.offer_free_slots()?;
        if let Reply::Refused(Refusal { wait: Some(wait), .. }) = &mut reply {
            // After the clock has stepped back, ours stands still until it catches up.
            *wait += self.now() - now;
        }
        let Some(subject) = Subject::of(command) else { return Ok(Answer { reply, quota_status: None, released }) };
        if let Some(refusal) = reply.refusal().or(subject.complaint) {
            self.log_refusal(&subject, refusal)?;
        }
        Ok(Answer { reply, quota_status: self.quota_status(&subject)?, released })
    }

    fn has_changes(&mut self) -> bool {
        let (journal, records, parts) = self.storage();
        journal.has_changes(records, &parts)
    }

    fn commit(&mut self) -> Commit {
        let (journal, records, mut parts) = self.storage();
        let commit = journal.commit(records, &mut parts);
        self.watch_commit(&commit);
        commit
    }

    fn advance(&mut self, now: Millis) -> Stored<()> {
        let (journal, records, mut parts) = self.storage();
        let tick = journal.tick(now, records, &mut parts)?;
        let balance = self.books().balance;
        if tick == Tick::Rewound {
            self.rewind_billing();
            self.outbox.rewind(&mut self.records);
        }
        self.seen.follow(self.now(), tick);
        self.counters.trim();
        self.usage.trim();
        self.catch_up()?;
        self.raise_alerts(balance)?;
        self.save_refusals();
        self.offer_free_slots()
    }

    /// An ordinary lease needs no alarm: whoever asks next finds it expired. So it is with credit, but for alerts.
    fn alarm(&self) -> Option<Millis> {
        let billing = self.policy.alerts.as_ref().and_then(|_| self.next_billing_change());
        let expiry = self.leases.next_expiry().filter(|_| self.leases.needs_alarm());
        expiry.into_iter().chain(self.review_at).chain(billing).min()
    }

    fn is_disposable(&mut self) -> Stored<bool> {
        self.review_guest()
    }

    /// A plan that ends may take a waiter's pool with it.
    fn timer(&self) -> Option<Millis> {
        let billing = self.leases.has_waiters().then(|| self.next_billing_change()).flatten();
        billing.into_iter().chain(self.refusals_due()).min()
    }

    fn poll_time(answer: &Answer) -> Option<Millis> {
        if let Reply::Waiting(span) = answer.reply { Some(span) } else { None }
    }

    fn take_woken(&mut self) -> Vec<LeaseId> {
        std::mem::take(&mut self.woken)
    }

    fn outbox(&mut self) -> Option<(&mut Outbox, &mut Records)> {
        Some((&mut self.outbox, &mut self.records))
    }

    fn take_unreported(&mut self) -> Vec<Booking> {
        self.drain_unreported()
    }

    fn is_busy(&self) -> bool {
        self.leases.count() > 2
    }
}

impl Account {
    fn dispatch(&mut self, command: &Command) -> Step {
        match command {
            Command::Admit(admit) => match self.reconcile(admit) {
                Some(admit) => self.admit(&admit).or_else(|stop| self.count_retry(&admit, stop)),
                None => Ok(Reply::Undefined),
            },
            Command::Wait { lease } => self.wait(*lease),
            Command::Renew { lease, dispatch } => Ok(self.note_dispatch(*lease, *dispatch)),
            Command::Move { lease, demand, is_unsent } => self.move_lease(*lease, demand, *is_unsent),
            Command::Settle { lease, outcome, keep, slots } => {
                self.settle(*lease, outcome, keep.as_ref())?;
                Ok(self.keep_slots(*lease, slots))
            }
            Command::Peek { caller, .. } => self.authenticate(caller).map(|_| Reply::Done),
            Command::ToldToWait { fingerprint, wait } => Ok(self.note_wait(fingerprint, *wait).map(|_| Reply::Done)?),
            Command::Limits { caller, user } => self.caller_report(caller, user),
            Command::Listed => Ok(self.mark_listed()),
            Command::Socket { lease, event } => self.socket_event(*lease, event),
            Command::Sessions { caller, call } => {
                self.authenticate(caller)?;
                self.session_call(call, caller.token_caller().map(|token_caller| token_caller.id.as_str()))
            }
            Command::Admin(Admin::Configure { changes }) => self.configure(changes),
            Command::Admin(Admin::Restore(page)) => self.restore(page),
            Command::Admin(Admin::SyncPayment(payment)) => self.sync_payment(payment),
            Command::Admin(admin) => self.administer(admin),
        }
    }

    fn administer(&mut self, admin: &Admin) -> Step {
        self.settings()?;
        match admin {
            Admin::Read | Admin::Configure { .. } | Admin::Restore(_) | Admin::SyncPayment(_) => self.admin_report(),
            Admin::Delete => Ok(self.delete()),
            Admin::AddKey { hash, hint, fields } => self.add_key(hash, hint, fields),
            Admin::ChangeKey { id, fields } => self.change_key(id, fields),
            Admin::RevokeKey { id } => self.revoke_key(id),
            Admin::Keys { cursor } => Ok(Reply::data(self.list_keys(cursor)?)),
            Admin::Credit { fields } => self.credit(fields),
            Admin::SyncSubscription(state) => Ok(self.sync_subscription(state)?),
            Admin::Ledger { cursor } => self.list_credits(cursor),
            Admin::Usage { from, to, cursor } => self.list_usage(*from, *to, cursor),
            Admin::Export { cursor } => self.export(cursor),
            Admin::Refusals => Ok(Reply::data(self.list_refusals()?)),
            Admin::Sessions(call) => self.session_call(call, None),
            Admin::SettleJob { lease, fields } => self.settle_job(*lease, fields),
        }
    }
}
