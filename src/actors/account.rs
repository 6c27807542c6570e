//! The shell of one account: group commit, long polls and the alarm.

use super::sql::Sql;
use super::{exception, unreadable_command};
use crate::account::Account;
use crate::account::command::{self, Command};
use crate::account::id::LeaseId;
use crate::account::store::{Fault, Stored, to_json};
use crate::account::verdict::Reply;
use crate::host;
use crate::policy::Policy;
use crate::policy::units::Millis;
use futures_channel::oneshot::{self, Sender};
use js_sys::Promise;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use wasm_bindgen::prelude::*;
use worker::worker_sys::DurableObjectState;

/// Expired records are unreadable at once, and deleted in batches at least this far apart.
const SWEEP_INTERVAL: Millis = Millis::seconds(1);

/// While calls come this close together, a change that no client is waiting for waits to share the next one's write.
const LINGER: Millis = Millis(5);

#[wasm_bindgen]
pub struct AccountActor(Rc<Shell>);

struct Shell {
    policy: Rc<Policy>,
    sql: Rc<Sql>,
    /// Opened on first use, and again after a fault.
    account: RefCell<Option<Account>>,
    /// Calls whose answers wait for the next commit.
    uncommitted: RefCell<Vec<Sender<()>>>,
    /// One of them will commit in a tick.
    commit_is_due: Cell<bool>,
    last_call: Cell<Millis>,
    /// Long polls. Dropping a sender ends one.
    parked: RefCell<HashMap<LeaseId, Sender<()>>>,
    /// The stored alarm is known to be no later than this.
    alarm: Cell<Option<Millis>>,
    refusal_timer_runs: Cell<bool>,
}

#[wasm_bindgen]
impl AccountActor {
    #[wasm_bindgen(constructor)]
    pub fn new(state: DurableObjectState) -> Result<Self, JsValue> {
        Ok(Self(Rc::new(Shell {
            policy: host::policy().map_err(|cause| exception(Fault(cause)))?,
            sql: Rc::new(Sql::open(state).map_err(exception)?),
            account: RefCell::default(),
            uncommitted: RefCell::default(),
            commit_is_due: Cell::default(),
            last_call: Cell::default(),
            parked: RefCell::default(),
            alarm: Cell::default(),
            refusal_timer_runs: Cell::default(),
        })))
    }

    /// Takes commands, one on a line, and gives their answers likewise.
    pub fn command(&self, lines: String) -> Promise {
        let shell = self.0.clone();
        host::spawn(async move { shell.answer(&lines).await.map(JsValue::from).map_err(exception) })
    }

    pub fn alarm(&self) -> Promise {
        let shell = self.0.clone();
        host::spawn(async move { shell.ring().await.map(|()| JsValue::UNDEFINED).map_err(exception) })
    }
}

impl Shell {
    async fn answer(self: &Rc<Self>, lines: &str) -> Stored<String> {
        let commands: Option<Vec<(Command, bool)>> = lines.split('\n').map(command::decode).collect();
        let (now, mut answers, mut poll) = (host::now(), Vec::new(), None);
        let mut may_linger = now - self.last_call.replace(now) <= LINGER;
        for (command, unhurried) in commands.ok_or_else(unreadable_command)? {
            may_linger &= unhurried;
            let answer = self.with_account(|account| account.apply(&command, now))?;
            if let (Reply::Waiting(span), Some(lease)) = (&answer.reply, command.waits_on()) {
                let (wake, woken) = oneshot::channel();
                self.parked.borrow_mut().insert(lease, wake);
                poll = Some((lease, *span, woken));
            }
            answers.push(to_json(&answer));
        }
        self.commit_soon(may_linger).await?;
        if let Some((lease, span, woken)) = poll
            && host::within(span, woken).await.is_none()
        {
            self.parked.borrow_mut().remove(&lease);
        }
        Ok(answers.join("\n"))
    }

    /// After a fault, memory may differ from storage. It is dropped, and so is every answer that rested on it.
    fn with_account<T>(&self, work: impl FnOnce(&mut Account) -> Stored<T>) -> Stored<T> {
        let mut slot = self.account.borrow_mut();
        let result = match &mut *slot {
            Some(account) => work(account),
            None => Account::open(self.policy.clone(), self.sql.clone()).and_then(|account| work(slot.insert(account))),
        };
        match slot.as_mut().filter(|_| result.is_ok()) {
            Some(account) => account.take_woken().iter().for_each(|lease| _ = self.parked.borrow_mut().remove(lease)),
            None => {
                *slot = None;
                self.uncommitted.take();
                self.parked.take();
            }
        }
        result
    }

    /// On a busy account, waits a tick so that the commands that arrive meanwhile share one write.
    async fn commit_soon(self: &Rc<Self>, may_linger: bool) -> Stored<()> {
        let (has_changes, is_busy) = self.with_account(|account| Ok((account.has_changes(), account.is_busy())))?;
        if !has_changes || !(is_busy || may_linger) {
            return self.commit().await;
        }
        let (confirm, mut confirmed) = oneshot::channel();
        self.uncommitted.borrow_mut().push(confirm);
        let failed = |_| Fault("the commit failed".into());
        if may_linger {
            if let Some(result) = host::within(LINGER, &mut confirmed).await {
                return result.map_err(failed);
            }
            self.commit().await?;
        } else if !self.commit_is_due.replace(true) {
            host::sleep(Millis::ZERO).await;
            self.commit_is_due.set(false);
            self.commit().await?;
        }
        confirmed.await.map_err(failed)
    }

    async fn commit(self: &Rc<Self>) -> Stored<()> {
        let (alarm, refusals_due) = self.with_account(|account| {
            let commit = account.commit();
            self.sql.write(&commit)?;
            let expiries = commit.records.values().flatten().filter_map(|record| record.expires);
            Ok((expiries.chain(account.alarm()).min(), account.refusals_due()))
        })?;
        let stored = self.uncommitted.take();
        if let Some(due) = refusals_due {
            self.store_refusals_at(due);
        }
        if let Some(time) = alarm {
            self.wake_by(time).await?;
        }
        stored.into_iter().for_each(|confirm| _ = confirm.send(()));
        Ok(())
    }

    /// Setting the alarm is billed as a write, so it is only ever brought forward.
    async fn wake_by(&self, time: Millis) -> Stored<()> {
        if self.alarm.get().is_none() {
            let stored = self.sql.alarm().await?;
            self.alarm.set(self.alarm.get().or(stored));
        }
        if self.alarm.get().is_none_or(|set| time < set) {
            self.sql.set_alarm(time)?;
            self.alarm.set(Some(time));
        }
        Ok(())
    }

    async fn ring(self: &Rc<Self>) -> Stored<()> {
        self.alarm.set(None);
        let now = host::now();
        self.advance().await?;
        match self.sql.sweep(now)? {
            Some(next) => self.wake_by(next.max(now + SWEEP_INTERVAL)).await,
            None => Ok(()),
        }
    }

    async fn advance(self: &Rc<Self>) -> Stored<()> {
        self.with_account(|account| account.advance(host::now()))?;
        self.commit().await
    }

    fn store_refusals_at(self: &Rc<Self>, due: Millis) {
        if self.refusal_timer_runs.replace(true) {
            return;
        }
        let shell = self.clone();
        _ = host::spawn(async move {
            host::sleep(due - host::now()).await;
            shell.refusal_timer_runs.set(false);
            _ = shell.advance().await.map_err(exception);
            Ok(JsValue::UNDEFINED)
        });
    }
}
