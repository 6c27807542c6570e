//! An admitted request's lease, from the edge's side: waiting for a slot, staying alive, and settling once.

use super::Handled;
use super::call::Call;
use super::keys::Caller;
use super::link::{refusal_in, unavailable};
use super::room::Room;
use crate::account::command::{Command, Demand, Keep, Outcome};
use crate::account::id::LeaseId;
use crate::account::verdict::{Grant, KeptReply, Reply};
use crate::account::{LEASE_LIFETIME, RENEWAL_INTERVAL};
use crate::host::{self, race};
use crate::policy::price::Price;
use crate::policy::units::{Micros, Millis, Tokens};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// A job whose lease cannot be renewed is cut off this long after the last renewal, before its slot is given away.
pub const CUT_OFF: Millis = Millis(LEASE_LIFETIME.0 - 5000);
pub const RETRY_PAUSE: Millis = Millis(500);
/// How long a job with an idempotency key goes on without its client, so that a repeat can have the reply.
/// The runtime allows 30 s.
const ORPHAN_GRACE: Millis = Millis::seconds(25);

/// Why a job was stopped from this side.
#[derive(Clone, Copy, PartialEq)]
pub enum Cut {
    HungUp,
    TimedOut,
    LeaseLost,
}

pub struct Job {
    pub call: Rc<Call>,
    pub caller: Caller,
    /// `None` once settled, and for a request that goes unmetered.
    lease: Cell<Option<LeaseId>>,
    tight: bool,
    shadow: bool,
    holds_slot: Cell<bool>,
    price: Cell<Price>,
    pub input: Tokens,
    pub idempotency_key: Option<String>,
    /// Cleared once the reply turns out to be one that cannot be kept.
    pub outlives_client: Cell<bool>,
    timeout: Millis,
    /// The room of the request's body, while it has any.
    pub room: RefCell<Option<Room>>,
    renewed_at: Cell<Millis>,
    next_renewal: Cell<Millis>,
    active_at: Cell<Millis>,
}

impl Job {
    pub fn new(
        call: &Rc<Call>,
        caller: Caller,
        granted: Option<(LeaseId, Millis, &Grant)>,
        demand: &Demand,
        idempotency_key: Option<String>,
        timeout: Millis,
    ) -> Self {
        let grant = granted.map(|(.., grant)| grant);
        let since = granted.map_or(call.started, |(_, since, _)| since);
        Self {
            call: call.clone(),
            caller,
            lease: Cell::new(granted.map(|(lease, ..)| lease)),
            tight: grant.is_some_and(|grant| grant.tight),
            shadow: grant.is_none_or(|grant| grant.shadowed.is_some()),
            holds_slot: Cell::new(demand.pool.is_some()),
            price: Cell::new(demand.price),
            input: demand.input,
            outlives_client: Cell::new(idempotency_key.is_some()),
            idempotency_key,
            timeout: grant.and_then(|grant| grant.timeout).unwrap_or(timeout),
            room: RefCell::default(),
            renewed_at: Cell::new(since),
            next_renewal: Cell::new(since + RENEWAL_INTERVAL),
            active_at: Cell::new(since),
        }
    }

    pub fn lease(&self) -> Option<LeaseId> {
        self.lease.get()
    }

    async fn ask(&self, command: Command) -> Handled<Reply> {
        let asked_at = host::now();
        self.room.borrow().iter().for_each(Room::keep);
        let reply = self.caller.link(&self.call).ask(&command).await;
        if matches!(
            (&command, &reply),
            (Command::Wait { .. } | Command::Renew { .. }, Ok(Reply::Done | Reply::Waiting(_)))
        ) {
            self.renewed_at.set(asked_at);
            self.next_renewal.set(asked_at + RENEWAL_INTERVAL);
        }
        reply
    }

    /// Each poll renews the place, and is answered at once when a slot is offered.
    pub async fn wait_for_slot(&self) -> Handled<()> {
        let Some(lease) = self.lease() else { return Ok(()) };
        let poll = async {
            loop {
                match self.ask(Command::Wait { lease }).await {
                    Ok(Reply::Done) => return Ok(()),
                    Ok(Reply::Waiting(_)) => {}
                    Ok(other) => return Err(refusal_in(other)),
                    Err(unavailable) if host::now() > self.renewed_at.get() + CUT_OFF => return Err(unavailable),
                    Err(_) => host::sleep(RETRY_PAUSE).await,
                }
            }
        };
        let (joined, left) = (host::now(), async {
            self.call.hang_up().await;
            self.call.notes().log.note = Some("the client left the queue".into());
            Err(unavailable())
        });
        let turn = race(left, poll).await;
        self.call.notes().log.queued_ms = host::now() - joined;
        if turn.is_err() {
            self.call.notes().log.verdict = super::log::Verdict::Refused;
            self.settle(Outcome::Left, None).await;
        }
        turn
    }

    /// True if the account lets the job start again under another model.
    pub async fn move_to(&self, demand: &Demand) -> bool {
        let Some(lease) = self.lease() else { return true };
        let moved = matches!(self.ask(Command::Move { lease, demand: demand.clone() }).await, Ok(Reply::Done));
        if moved {
            self.price.set(demand.price);
            self.holds_slot.set(demand.pool.is_some());
        }
        moved
    }

    /// Starts the origin's timeout again.
    pub fn progress(&self) {
        self.active_at.set(host::now());
    }

    /// Runs `work`, and keeps the lease alive meanwhile.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, Cut> {
        self.progress();
        let hung_up = async {
            self.call.hang_up().await;
            if self.outlives_client.get() {
                host::sleep(ORPHAN_GRACE).await;
            }
            Cut::HungUp
        };
        race(async { Ok(work.await) }, async { Err(race(hung_up, self.watch()).await) }).await
    }

    /// One timer serves both the timeout and the renewals.
    async fn watch(&self) -> Cut {
        loop {
            let (now, timeout_at) = (host::now(), self.active_at.get() + self.timeout);
            match self.lease() {
                _ if now >= timeout_at => return Cut::TimedOut,
                Some(lease) if now >= self.next_renewal.get() => {
                    if !Box::pin(self.renew(lease, now)).await {
                        return Cut::LeaseLost;
                    }
                }
                Some(_) => host::sleep(timeout_at.min(self.next_renewal.get()) - now).await,
                None => host::sleep(timeout_at - now).await,
            }
        }
    }

    /// False if the job must stop. One without a slot goes on, and is charged late.
    async fn renew(&self, lease: LeaseId, now: Millis) -> bool {
        let must_hold = self.holds_slot.get() && !self.call.config.policy.shadow;
        let left = if must_hold { self.renewed_at.get() + CUT_OFF - now } else { RENEWAL_INTERVAL };
        let reply = host::within(left, self.ask(Command::Renew { lease })).await;
        if let Some(Ok(Reply::Done)) = reply {
            return true;
        }
        self.next_renewal.set(host::now() + if must_hold { RETRY_PAUSE } else { RENEWAL_INTERVAL });
        !must_hold || self.lease().is_none() || matches!(reply, Some(Err(_))) && !left.is_zero()
    }

    /// Only the first call counts. Where the client's next request could be refused for it, it waits for the actor.
    pub async fn settle(&self, outcome: Outcome, reply: Option<KeptReply>) {
        let Some(lease) = self.lease.take() else { return };
        let (tokens, cost) = match outcome {
            Outcome::Left => Default::default(),
            Outcome::Failed(usage) => (usage.total(), Micros::ZERO),
            Outcome::Done(bill) | Outcome::Held(bill, _) => (bill.usage.total(), bill.cost_at(&self.price.get())),
        };
        {
            let log = &mut self.call.notes().log;
            (log.tokens, log.cost) = (tokens, if self.shadow { Micros::ZERO } else { cost });
        }
        let keep = self.idempotency_key.clone().zip(reply).map(|(key, reply)| Keep { key, reply });
        // What the origin has set was not foreseen when the verdict was given.
        let is_surprise =
            matches!(outcome, Outcome::Held(..)) || matches!(outcome, Outcome::Done(bill) if bill.cost.is_some());
        let wait = self.tight || self.holds_slot.get() || is_surprise;
        self.caller.link(&self.call).deliver(Command::Settle { lease, outcome, keep }, wait).await;
    }
}
