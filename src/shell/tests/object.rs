//! A Durable Object as workerd keeps it: storage that can fail, one alarm, timers, and a receiver of alerts.

use crate::base::units::Millis;
use crate::protocol::alerts::delivery::Progress;
use crate::protocol::alerts::outbox::Alert;
use crate::protocol::tally::Booking;
use crate::shell::runtime::{Database, Runtime};
use crate::sim::executor::{Executor, TaskId};
use crate::storage::memory::Memory;
use crate::storage::store::{Commit, Fault, Record, Store, Stored, Visit};
use fastrand::Rng;
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

const MAX_TIMERS: usize = 10_000;

#[derive(Default)]
pub struct Object {
    pub executor: Executor,
    pub rng: RefCell<Rng>,
    pub memory: Rc<Memory>,
    /// The part of the storage's calls that fail.
    pub fault_rate: Cell<f64>,
    /// The alarm in the object's storage.
    pub stored_alarm: Cell<Option<Millis>>,
    /// When the scheduler will ring. It hears only of changes to the stored alarm.
    pub next_ring: Cell<Option<Millis>>,
    /// Rings come up to this much early or late.
    pub jitter: Cell<Millis>,
    pub alarm_writes: Cell<usize>,
    /// How long the receiver takes, and whether it accepts.
    pub receiver: Cell<(Millis, bool)>,
    /// The number of each alert that was sent, when, and whether it was accepted.
    pub attempts: RefCell<Vec<(u64, Millis, bool)>>,
    /// Those of the shell that is in memory.
    pub tasks: RefCell<Vec<TaskId>>,
    /// Each timer holds a clone.
    timers: Rc<()>,
}

impl Object {
    pub fn timer_count(&self) -> usize {
        Rc::strong_count(&self.timers) - 1
    }

    pub fn chance(&self, part: f64) -> bool {
        self.rng.borrow_mut().f64() < part
    }

    fn may_fail(&self) -> Stored<()> {
        if self.chance(self.fault_rate.get()) { Err(Fault("injected".into())) } else { Ok(()) }
    }
}

impl Store for Rc<Object> {
    fn get(&self, key: &str) -> Stored<Option<Record>> {
        self.may_fail().and_then(|()| self.memory.get(key))
    }

    fn scan(&self, keys: Range<&str>, limit: usize, visit: Visit) -> Stored<()> {
        self.may_fail().and_then(|()| self.memory.scan(keys, limit, visit))
    }

    fn journal(&self, sequence: u64) -> Stored<Vec<String>> {
        self.may_fail().and_then(|()| self.memory.journal(sequence))
    }
}

impl Database for Rc<Object> {
    fn write(&self, commit: &Commit) -> Stored<()> {
        if commit.is_empty() { Ok(()) } else { self.may_fail().map(|()| self.memory.write(commit.clone())) }
    }

    fn delete_expired(&self, now: Millis) -> Stored<()> {
        self.may_fail().map(|()| self.memory.sweep(now))
    }

    fn next_expiry(&self) -> Stored<Option<Millis>> {
        self.may_fail().map(|()| self.memory.next_expiry())
    }

    async fn destroy(&self) -> Stored<()> {
        self.may_fail()?;
        self.memory.records.take();
        self.memory.ring.take();
        self.stored_alarm.set(None);
        self.next_ring.set(None);
        Ok(())
    }

    async fn alarm(&self) -> Stored<Option<Millis>> {
        self.executor.sleep(Millis::ZERO).await;
        self.may_fail().map(|()| self.stored_alarm.get())
    }

    fn set_alarm(&self, time: Millis) -> Stored<()> {
        self.may_fail()?;
        self.alarm_writes.update(|count| count + 1);
        let time = time.max(self.executor.now());
        if self.stored_alarm.replace(Some(time)) != Some(time) {
            let jitter = if self.chance(0.5) { self.jitter.get().0 } else { 0 };
            self.next_ring.set(Some(time + Millis(self.rng.borrow_mut().u64(..=2 * jitter)) - Millis(jitter)));
        }
        Ok(())
    }
}

impl Runtime for Rc<Object> {
    type Database = Self;

    fn now(&self) -> Millis {
        self.executor.now()
    }

    fn sleep(&self, span: Millis) -> impl Future<Output = ()> + use<> {
        assert!(self.timer_count() < MAX_TIMERS, "the runtime would throw");
        let (timer, sleep) = (self.timers.clone(), self.executor.sleep(span));
        async move {
            sleep.await;
            drop(timer);
        }
    }

    fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        self.tasks.borrow_mut().push(self.executor.spawn(work));
    }

    fn log_error(&self, _: &str) {}

    async fn send_alert(&self, _: &str, alert: &Alert) -> Result<(), String> {
        let (delay, accepts) = self.receiver.get();
        self.attempts.borrow_mut().push((alert.number, self.now(), accepts));
        self.executor.sleep(delay).await;
        if accepts { Ok(()) } else { Err("it answered 500".into()) }
    }

    async fn report_attempt(&self, _: Alert, _: Progress) {
        self.executor.sleep(Millis(2)).await;
    }

    fn report_bookings(&self, _: &[Booking]) {}
}
