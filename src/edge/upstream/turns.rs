//! Waiting for a turn in an upstream's queue. An actor takes only so many calls, so of all an isolate's waiters
//! one polls at a time, for them all.

use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::rpc::lease::retry_pause;
use crate::edge::rpc::stub::{Unreachable, UpstreamStub};
use crate::host::{self, io::Signal};
use crate::lease::lifetime::RENEWAL_INTERVAL;
use crate::protocol::upstream::{UpstreamCommand, UpstreamGrant, UpstreamReply};
use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};

/// How often a waiter looks whether the one who polls is still there. A cancelled request runs no `Drop`.
const CHECK_INTERVAL: Millis = Millis::seconds(2);

/// A request may make only so many calls, so after this many polls it leaves the next to another.
const POLLS_IN_A_SHIFT: u32 = 100;

/// With a time no later than the lease's last renewal.
pub type Turn = (Result<UpstreamGrant, Refusal>, Millis);

#[derive(Default)]
struct Place {
    turn: Option<Turn>,
    /// While it sleeps.
    signal: Option<Signal>,
    polls: u32,
}

#[derive(Default)]
struct Waiters {
    places: BTreeMap<LeaseId, Place>,
    /// Turns that the actor must be told have arrived.
    received: Vec<LeaseId>,
    /// Who polls, and since when.
    poller: Option<(LeaseId, Millis)>,
}

thread_local! {
    static EDGE: LeaseId = host::new_id(host::now());
    static WAITERS: RefCell<HashMap<String, Waiters>> = RefCell::default();
}

/// This isolate, as the actors know it.
pub fn edge_id() -> LeaseId {
    EDGE.with(|id| *id)
}

/// Made before the lease is asked for, since its turn may overtake that answer.
pub struct Waiter<'a> {
    actor: &'a UpstreamStub,
    id: LeaseId,
    max_wait: Millis,
}

enum Next {
    Go(Turn),
    Poll(Vec<LeaseId>),
    Sleep(Signal),
}

impl<'a> Waiter<'a> {
    pub fn new(actor: &'a UpstreamStub, id: LeaseId, max_wait: Millis) -> Self {
        let waiter = Self { actor, id, max_wait };
        waiter.among(|waiters| {
            waiters.forget_before(id.time() - max_wait - Millis::HOUR);
            waiters.places.insert(id, Place::default());
        });
        waiter
    }

    fn among<T>(&self, work: impl FnOnce(&mut Waiters) -> T) -> T {
        WAITERS.with_borrow_mut(|all| work(all.entry(self.actor.name.clone()).or_default()))
    }

    /// The actor ends every wait by `max_wait`, so an error means that it cannot be reached.
    pub async fn turn(&self) -> Result<Turn, Unreachable> {
        let actor_timeout = self.actor.request.config.policy.actor_timeout;
        let wait = async {
            loop {
                match self.among(|waiters| waiters.next(self.id, RENEWAL_INTERVAL + actor_timeout)) {
                    Next::Go(turn) => return turn,
                    Next::Poll(received) => self.poll(received).await,
                    Next::Sleep(signal) => _ = host::within(CHECK_INTERVAL, host::settled(signal.fired())).await,
                }
            }
        };
        host::within(self.max_wait + actor_timeout, wait).await.ok_or(Unreachable::Silent)
    }

    /// If it is dropped midway, the actor gives the same turns to the next poll.
    async fn poll(&self, received: Vec<LeaseId>) {
        let asked_at = host::now();
        let poll = UpstreamCommand::Poll { edge: edge_id(), received: received.clone() };
        match self.actor.ask(&poll).await {
            Ok(reply) => self.among(|waiters| {
                waiters.received.retain(|id| !received.contains(id));
                if let UpstreamReply::Grants(turns) = reply {
                    turns.into_iter().for_each(|(id, turn)| waiters.hand_over(id, (turn, asked_at)));
                }
            }),
            Err(failure) => host::sleep(retry_pause(failure)).await,
        }
    }
}

impl Waiters {
    fn next(&mut self, id: LeaseId, longest_poll: Millis) -> Next {
        let now = host::now();
        let place = self.places.entry(id).or_default();
        if let Some(turn) = place.turn.take() {
            return Next::Go(turn);
        }
        if self.poller.is_some_and(|(poller, since)| poller != id && since.0.abs_diff(now.0) <= longest_poll.0) {
            return Next::Sleep(place.signal.insert(Signal::new()).clone());
        }
        place.signal = None;
        place.polls = place.polls.saturating_add(1);
        if place.polls.is_multiple_of(POLLS_IN_A_SHIFT) && self.wake_relief() {
            return Next::Sleep(self.places.entry(id).or_default().signal.insert(Signal::new()).clone());
        }
        self.poller = Some((id, now));
        Next::Poll(self.received.clone())
    }

    /// Wakes a sleeper to poll: the newest of those that have polled least. False if none sleeps.
    fn wake_relief(&mut self) -> bool {
        self.poller = None;
        let sleepers = self.places.values_mut().rev().filter(|place| place.signal.is_some());
        let relief = sleepers.min_by_key(|place| place.polls).and_then(|place| place.signal.take());
        relief.inspect(Signal::fire).is_some()
    }

    /// The places of requests that were cancelled.
    fn forget_before(&mut self, time: Millis) {
        while let Some(oldest) = self.places.first_entry().filter(|oldest| oldest.key().time() < time) {
            oldest.remove();
        }
    }

    fn hand_over(&mut self, id: LeaseId, turn: Turn) {
        self.received.push(id);
        if let Some(place) = self.places.get_mut(&id) {
            place.turn = Some(turn);
            place.signal.take().iter().for_each(Signal::fire);
        }
    }
}

/// If it was the one to poll, another takes over.
impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.among(|waiters| {
            waiters.places.remove(&self.id);
            if waiters.poller.is_none_or(|(poller, _)| poller == self.id) {
                waiters.wake_relief();
            }
        });
    }
}
