//! Drives one machine. A step begins with a command, the alarm or the timer, and ends with a commit.

use super::alarm::Alarm;
use super::polls::Polls;
use super::residents::{IDLE, Resident};
use super::runtime::{Database, Runtime, before};
use crate::base::json::to_json;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::protocol::machine::Machine;
use crate::protocol::wire::{self, Envelope, Message, Urgency};
use crate::storage::store::{Fault, Stored};
use futures_channel::oneshot::{self, Sender};
use futures_util::future::select;
use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;

/// While calls come this close together, a change that no client is waiting for waits to share the next one's write.
const LINGER: Millis = Millis(5);

pub struct Shell<M, R: Runtime> {
    pub(super) policy: Rc<Policy>,
    pub(super) runtime: R,
    database: Rc<R::Database>,
    /// Opened on first use, and again after a fault or an idle time.
    machine: RefCell<Option<Box<M>>>,
    /// Calls whose answers wait for the next commit.
    uncommitted: RefCell<Vec<Sender<()>>>,
    /// One of them will commit in a tick.
    commit_is_due: Cell<bool>,
    /// When the latest step began.
    stepped_at: Cell<Millis>,
    polls: Polls,
    alarm: Alarm,
    /// The last call found the two clocks far apart.
    clocks_differed: Cell<bool>,
    /// When the timer that is running ends. Dropping its sender cancels it.
    timer: RefCell<Option<(Millis, Sender<()>)>>,
}

impl<M: Machine, R: Runtime> Shell<M, R> {
    pub fn new(policy: Rc<Policy>, database: R::Database, runtime: R) -> Rc<Self> {
        Rc::new(Self {
            policy,
            runtime,
            database: Rc::new(database),
            machine: RefCell::default(),
            uncommitted: RefCell::default(),
            commit_is_due: Cell::default(),
            stepped_at: Cell::default(),
            polls: Polls::default(),
            alarm: Alarm::default(),
            clocks_differed: Cell::default(),
            timer: RefCell::default(),
        })
    }

    /// Takes commands, one on a line, and gives their answers likewise.
    pub async fn answer(self: &Rc<Self>, lines: &str) -> Stored<String> {
        let commands: Option<Vec<Envelope<M::Command>>> = lines.split('\n').map(wire::decode).collect();
        let commands = commands.ok_or_else(unreadable_command)?;
        let now = self.runtime.now();
        self.check_clock(now, commands.first().and_then(|sent| sent.sent_at))?;
        self.alarm.load(&*self.database, now).await?;
        self.alarm.note_command();
        let is_quick_traffic = now - self.stepped_at.replace(now) <= LINGER;
        let may_linger = is_quick_traffic && commands.iter().all(|sent| sent.urgency() == Urgency::Unhurried);
        let mut answers = Vec::new();
        let mut poll = None;
        for Envelope { command, .. } in &commands {
            let answer = self.with_machine(|machine| machine.apply(command, now))?;
            if let Some((id, span)) = command.waits_on().zip(M::poll_time(&answer)) {
                poll = Some(self.polls.park(id, span));
            }
            answers.push(to_json(&answer));
        }
        self.commit_soon(if may_linger { Urgency::Unhurried } else { Urgency::Awaited }).await?;
        if let Some(poll) = poll {
            self.polls.wait(&self.runtime, poll).await;
        }
        Ok(answers.join("\n"))
    }

    /// The alarm that was set for `scheduled` rings. It may be early, late or a repeat.
    pub async fn ring(self: &Rc<Self>, scheduled: Millis) -> Stored<()> {
        self.alarm.begin_ring(scheduled, self.runtime.now());
        if !self.uncommitted.borrow().is_empty() {
            self.alarm.note_command();
        }
        self.do_all_due().await.inspect_err(|_| self.alarm.fail_ring(scheduled))
    }

    async fn do_all_due(self: &Rc<Self>) -> Stored<()> {
        self.step(|_| Ok(()))?;
        select(pin!(self.send_alerts()), pin!(self.keep_time())).await.factor_first().0?;
        // Nothing is awaited from here until the next alarm is set, so no command comes between.
        if self.step(M::is_disposable)? {
            self.machine.take();
            self.alarm.forget_records();
            self.alarm.end_ring();
            return self.database.destroy().await;
        }
        self.alarm.sweep(&*self.database, self.stepped_at.get())?;
        self.alarm.end_ring();
        self.commit()
    }

    /// No alarm rings while another does, and a slow receiver of alerts must not hold up the end of a held job.
    async fn keep_time(self: &Rc<Self>) -> Stored<()> {
        loop {
            self.runtime.sleep(Millis::seconds(1)).await;
            self.step(|_| Ok(()))?;
        }
    }

    /// One wild reading of the clock would end every lease and empty every window. The edge repeats a call that
    /// fails, and a second reading like the first is believed.
    fn check_clock(&self, now: Millis, sent_at: Option<Millis>) -> Stored<()> {
        let differ = sent_at.is_some_and(|sent_at| sent_at.0.abs_diff(now.0) > Millis::MINUTE.0);
        if !self.clocks_differed.replace(differ) && differ {
            return Err(Fault("this actor's clock is more than a minute from the edge's".into()));
        }
        Ok(())
    }

    /// After a fault, memory may differ from storage. It is dropped, and so is every answer that rested on it.
    pub(super) fn with_machine<T>(&self, work: impl FnOnce(&mut M) -> Stored<T>) -> Stored<T> {
        let mut slot = self.machine.borrow_mut();
        let result = match &mut *slot {
            Some(machine) => work(machine),
            None => M::open(self.policy.clone(), self.database.clone())
                .and_then(|machine| work(slot.insert(Box::new(machine)))),
        };
        match slot.as_mut().filter(|_| result.is_ok()) {
            Some(machine) => machine.take_woken().into_iter().for_each(|id| self.polls.wake(id)),
            None => {
                *slot = None;
                self.uncommitted.take();
                self.polls.wake_all();
            }
        }
        result
    }

    /// A step with no command: brings the machine up to the time, does `work`, and commits.
    pub(super) fn step<T>(self: &Rc<Self>, work: impl FnOnce(&mut M) -> Stored<T>) -> Stored<T> {
        let now = self.runtime.now();
        self.stepped_at.set(now);
        let result = self.with_machine(|machine| machine.advance(now).and_then(|()| work(machine)))?;
        self.commit().map(|()| result)
    }

    /// On a busy machine, waits a tick so that the commands that arrive meanwhile share one write.
    async fn commit_soon(self: &Rc<Self>, urgency: Urgency) -> Stored<()> {
        let may_linger = urgency == Urgency::Unhurried;
        let (has_changes, is_busy) = self.with_machine(|machine| Ok((machine.has_changes(), machine.is_busy())))?;
        if !has_changes || !(is_busy || may_linger) {
            return self.commit();
        }
        let (confirm, mut confirmed) = oneshot::channel();
        let is_first = self.uncommitted.borrow().is_empty();
        self.uncommitted.borrow_mut().push(confirm);
        let failed = |_| Fault("the commit failed".into());
        // Only the first call to linger needs a timer, since its commit stores the others' changes too.
        if may_linger && is_first {
            if let Some(result) = before(self.runtime.sleep(LINGER), &mut confirmed).await {
                return result.map_err(failed);
            }
            self.commit()?;
        } else if !may_linger && !self.commit_is_due.replace(true) {
            self.runtime.sleep(Millis::ZERO).await;
            self.commit_is_due.set(false);
            self.commit()?;
        }
        confirmed.await.map_err(failed)
    }

    /// Ends every step. The alarm is set first, so that nothing is ever stored that it does not cover.
    fn commit(self: &Rc<Self>) -> Stored<()> {
        let now = self.stepped_at.get();
        let timer = self.with_machine(|machine| {
            let commit = machine.commit();
            let alert = machine.outbox().and_then(|(outbox, _)| outbox.next_due());
            self.alarm.cover(&*self.database, &commit, [machine.alarm(), alert], now)?;
            self.database.write(&commit)?;
            self.runtime.report_bookings(&machine.take_unreported());
            Ok(machine.timer())
        })?;
        self.uncommitted.take().into_iter().for_each(|confirm| _ = confirm.send(()));
        if let Some(due) = timer {
            self.step_at(due);
        }
        Ok(())
    }

    /// The timer is only ever brought forward. One that ends too soon does no harm, and sets the next.
    fn step_at(self: &Rc<Self>, due: Millis) {
        if self.timer.borrow().as_ref().is_some_and(|(set, _)| *set <= due) {
            return;
        }
        let (cancel, cancelled) = oneshot::channel();
        self.timer.replace(Some((due, cancel)));
        let shell = self.clone();
        self.runtime.spawn(async move {
            if before(shell.runtime.sleep(due - shell.runtime.now()), cancelled).await.is_none() {
                shell.timer.take();
                if let Err(Fault(cause)) = shell.step(|_| Ok(())) {
                    shell.runtime.log_error(&format!("failed: {cause}"));
                }
            }
        });
    }
}

impl<M, R: Runtime> Resident for Shell<M, R> {
    fn unload_if_idle(&self, now: Millis) {
        // A timer that is long overdue has died with its actor.
        let timer = self.timer.borrow().as_ref().map_or(Millis::ZERO, |(due, _)| *due);
        if self.stepped_at.get().max(timer) + IDLE <= now && self.uncommitted.borrow().is_empty() {
            self.machine.take();
        }
    }
}

fn unreadable_command() -> Fault {
    Fault("this actor cannot read the command; it may be from a newer release".into())
}
