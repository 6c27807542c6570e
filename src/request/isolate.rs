//! What the requests of one isolate share: the health of upstreams that have no actor, and one poll for each queue.

use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::health::Health;
use crate::protocol::upstream::UpstreamGrant;
use std::cell::RefCell;
use std::collections::BTreeMap;

/// A request may make only so many calls, so after this many polls it leaves the next to another.
const POLLS_IN_A_SHIFT: u32 = 100;

/// Wakes a task of another request.
pub trait Signal: Clone + Default {
    fn fire(&self);

    fn fired(&self) -> impl Future<Output = ()>;
}

pub struct Isolate<S> {
    /// The actors know it by this.
    pub id: LeaseId,
    health: RefCell<BTreeMap<String, Health>>,
    waiters: RefCell<BTreeMap<String, Waiters<S>>>,
    /// When each refused credential may next be reported.
    next_reports: RefCell<BTreeMap<String, Millis>>,
}

impl<S: Signal> Isolate<S> {
    pub fn new(id: LeaseId) -> Self {
        Self { id, health: RefCell::default(), waiters: RefCell::default(), next_reports: RefCell::default() }
    }

    pub fn health<T>(&self, upstream: &str, work: impl FnOnce(&mut Health) -> T) -> T {
        with_entry(&self.health, upstream, work)
    }

    /// True once a minute for each credential.
    pub(super) fn may_report(&self, upstream: &str, credential: &str, now: Millis) -> bool {
        with_entry(&self.next_reports, &[upstream, "/", credential].concat(), |next| {
            let is_due = *next <= now;
            *next = if is_due { now + Millis::MINUTE } else { *next };
            is_due
        })
    }

    pub(super) fn waiters<T>(&self, upstream: &str, work: impl FnOnce(&mut Waiters<S>) -> T) -> T {
        with_entry(&self.waiters, upstream, work)
    }
}

fn with_entry<V: Default, T>(all: &RefCell<BTreeMap<String, V>>, name: &str, work: impl FnOnce(&mut V) -> T) -> T {
    let mut all = all.borrow_mut();
    match all.get_mut(name) {
        Some(value) => work(value),
        None => work(all.entry(name.into()).or_default()),
    }
}

/// How a wait has ended, with a time no later than the lease's last renewal.
pub type WaitResult = (Result<UpstreamGrant, Refusal>, Millis);

#[derive(Default)]
struct Entry<S> {
    result: Option<WaitResult>,
    /// While it sleeps.
    signal: Option<S>,
    polls: u32,
}

/// Those in one upstream's queue. An actor takes only so many calls, so one of them polls at a time, for them all.
#[derive(Default)]
pub(super) struct Waiters<S> {
    entries: BTreeMap<LeaseId, Entry<S>>,
    /// The results that the actor must be told have arrived.
    received: Vec<LeaseId>,
    /// Who polls, and since when.
    poller: Option<(LeaseId, Millis)>,
}

pub(super) enum Duty<S> {
    Go(WaitResult),
    Poll(Vec<LeaseId>),
    Sleep(S),
}

impl<S: Signal> Waiters<S> {
    /// A cancelled request runs no `Drop`, so this also forgets those from before `oldest`.
    pub fn join(&mut self, id: LeaseId, oldest: Millis) {
        while let Some(first) = self.entries.first_entry().filter(|first| first.key().time() < oldest) {
            first.remove();
        }
        self.entries.insert(id, Entry::default());
    }

    /// If it was the one to poll, another takes over.
    pub fn leave(&mut self, id: LeaseId) {
        self.entries.remove(&id);
        if self.poller.is_none_or(|(poller, _)| poller == id) {
            self.wake_relief();
        }
    }

    pub fn duty_of(&mut self, id: LeaseId, now: Millis, longest_poll: Millis) -> Duty<S> {
        let entry = self.entries.entry(id).or_default();
        if let Some(result) = entry.result.take() {
            return Duty::Go(result);
        }
        if self.poller.is_some_and(|(poller, since)| poller != id && since.0.abs_diff(now.0) <= longest_poll.0) {
            return Duty::Sleep(entry.signal.insert(S::default()).clone());
        }
        entry.signal = None;
        entry.polls = entry.polls.saturating_add(1);
        if entry.polls.is_multiple_of(POLLS_IN_A_SHIFT) && self.wake_relief() {
            return Duty::Sleep(self.entries.entry(id).or_default().signal.insert(S::default()).clone());
        }
        self.poller = Some((id, now));
        Duty::Poll(self.received.clone())
    }

    /// The actor has answered a poll that told it of `received`.
    pub fn hand_over(&mut self, received: &[LeaseId], results: impl Iterator<Item = (LeaseId, WaitResult)>) {
        self.received.retain(|id| !received.contains(id));
        for (id, result) in results {
            self.received.push(id);
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.result = Some(result);
                entry.signal.take().iter().for_each(S::fire);
            }
        }
    }

    /// Wakes a sleeper to poll: the newest of those that have polled least. False if none sleeps.
    fn wake_relief(&mut self) -> bool {
        self.poller = None;
        let sleepers = self.entries.values_mut().rev().filter(|entry| entry.signal.is_some());
        let relief = sleepers.min_by_key(|entry| entry.polls).and_then(|entry| entry.signal.take());
        relief.inspect(S::fire).is_some()
    }
}
