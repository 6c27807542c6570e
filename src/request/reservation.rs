//! What an admitted request holds, and keeping that alive while it waits or works.

use super::departure::{Departure, FOR_USAGE_ALONE};
use super::job::{Job, Terms};
use super::lease::{Lease, Lost, OnLoss};
use super::permit::Need;
use super::placement::Placement;
use super::routing::Routing;
use super::world::World;
use crate::base::boxed::boxed;
use crate::base::id::LeaseId;
use crate::base::race::race;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::base::usage::Usage;
use crate::policy::price::Price;
use crate::protocol::command::{Command, Dispatch};
use crate::protocol::principal::sharing_name;
use crate::protocol::upstream::Patience;
use crate::protocol::verdict::{Grant, Reply};
use crate::protocol::wire::Urgency;
use crate::window::amounts::Amounts;
use std::cell::{Cell, RefCell};
use std::future::pending;
use std::rc::Rc;

/// A meter that lags by a quarter of a second cannot keep to a shorter timeout.
const SHORTEST_WITH_LAG: Millis = Millis::seconds(2);

/// An account's yes.
pub struct Admitted {
    pub lease: LeaseId,
    /// No later than the lease's start.
    pub since: Millis,
    pub grant: Grant,
}

/// Why work was stopped from this side.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    HungUp,
    TimedOut,
    LeaseLost,
}

pub struct Reservation<W: World> {
    pub world: W,
    pub account: String,
    /// `None` for a request that goes unmetered.
    pub(super) lease: Option<Lease<W, Command>>,
    pub(super) grant: Grant,
    pub(super) idempotency_key: Option<String>,
    /// These two are those of the model in hand.
    pub(super) price: Cell<Price>,
    holds_slot: Cell<bool>,
    /// The account's or the route's, which overrides the upstream's.
    timeout: Option<Millis>,
    pub departure: Departure,
    /// Of the attempt in hand.
    pub(super) placement: RefCell<Option<Rc<Placement<W>>>>,
    /// Of the latest attempt.
    pub(super) sent_at: Cell<Option<Millis>>,
    /// The account has been told that the request has yet to be sent.
    is_marked_waiting: Cell<bool>,
    active_at: Cell<Millis>,
    pub(super) is_settled: Cell<bool>,
}

impl<W: World> Reservation<W> {
    /// `admitted` is `None` for a request that goes on without its account.
    pub fn new(world: &W, account: &str, admitted: Option<Admitted>, terms: Terms) -> Self {
        let lease = admitted.as_ref().map(|it| Lease::new(world, account, it.lease, it.since));
        let grant = admitted.map(|it| it.grant).unwrap_or_default();
        Self {
            world: world.clone(),
            account: account.into(),
            lease,
            idempotency_key: terms.idempotency_key.map(Into::into),
            price: Cell::new(terms.demand.price),
            holds_slot: Cell::new(terms.demand.pool.is_some()),
            timeout: grant.timeout.filter(|_| terms.session.is_none()).or(terms.timeout),
            departure: Departure::new(terms.hang_up),
            placement: RefCell::default(),
            sent_at: Cell::default(),
            is_marked_waiting: Cell::default(),
            active_at: Cell::default(),
            is_settled: Cell::default(),
            grant,
        }
    }

    pub fn was_sent(&self) -> bool {
        self.sent_at.get().is_some()
    }

    pub fn is_settled(&self) -> bool {
        self.is_settled.get()
    }

    pub(super) fn placement(&self) -> Option<Rc<Placement<W>>> {
        self.placement.borrow().clone()
    }

    /// The account has moved the lease to the model of these terms.
    pub(super) fn adopt(&self, terms: Terms) {
        self.price.set(terms.demand.price);
        self.holds_slot.set(terms.demand.pool.is_some());
        self.departure.hang_up.set(terms.hang_up);
    }

    pub(super) fn need<'a>(&'a self, terms: Terms<'a>, on_wait: &'a dyn Fn()) -> Need<'a> {
        let demand = terms.demand;
        let usage = Usage { input: demand.input, output: demand.output, ..Usage::default() };
        let money = match terms.session {
            Some(session) => demand.price.of_duration(session.duration.unwrap_or_default()),
            None => demand.price.of_usage(usage),
        };
        Need {
            account: sharing_name(&self.account),
            weight: self.grant.weight.unwrap_or(1),
            model: &demand.model,
            amounts: Amounts::of_request(&usage, money),
            output_is_guess: demand.output_is_guess,
            sticky: terms.sticky,
            has_fallback: terms.has_fallback,
            on_wait,
        }
    }

    /// At once, unless the account has put it in a queue.
    pub(super) async fn wait_for_slot(&self, job: &impl Job) -> Result<(), Refusal> {
        let Some(lease) = self.lease.as_ref().filter(|_| self.grant.queued && !self.world.policy().shadow) else {
            return Ok(());
        };
        // Each poll renews the place, and is answered at once when a slot is offered.
        let slot = async {
            loop {
                match lease.poll(|| Command::Wait { lease: lease.id }).await.map(|answer| answer.reply) {
                    Ok(Reply::Done) => return Ok(()),
                    Ok(Reply::Waiting(_)) => {}
                    Ok(other) => return Err(other.into_refusal()),
                    Err(Lost) => return Err(Refusal::unavailable()),
                }
            }
        };
        let joined = self.world.now();
        let result = boxed(self.queue(job, slot, pending())).await;
        self.world.log().queued(self.world.now() - joined);
        result
    }

    /// Waits for capacity at an upstream, and keeps the account's lease alive meanwhile.
    pub(super) async fn place(
        &self,
        job: &impl Job,
        routing: &Routing<'_, W>,
        patience: Patience,
    ) -> Result<Rc<Placement<W>>, Refusal> {
        let lost = async {
            let Some(lease) = &self.lease else { return pending().await };
            lease.keep(self.on_loss()).await;
            Refusal::unavailable()
        };
        match routing.plain() {
            Some(placement) => Ok(Rc::new(placement)),
            None => boxed(self.queue(job, routing.place(patience), lost)).await.map(Rc::new),
        }
    }

    /// Waits for `wanted`, unless the client leaves, the job is displaced or `lost` ends.
    async fn queue<T>(
        &self,
        job: &impl Job,
        wanted: impl Future<Output = Result<T, Refusal>>,
        lost: impl Future<Output = Refusal>,
    ) -> Result<T, Refusal> {
        let left = async {
            self.world.hang_up().await;
            self.world.log().note("the client left the queue");
            Refusal::unavailable()
        };
        let put_out = self.world.unless_brief(race(job.displaced(), lost));
        race(async { Err(race(left, put_out).await) }, wanted).await
    }

    /// If the edge dies while the request waits for an upstream, the account can then give its counts back.
    pub(super) fn mark_waiting(&self) {
        if let Some(lease) = self.lease.as_ref().filter(|_| !self.was_sent() && !self.is_marked_waiting.replace(true)) {
            lease.post(&Command::Renew { lease: lease.id, dispatch: Some(Dispatch::Waiting) }, Urgency::Unhurried);
        }
    }

    /// The last checks before an attempt. An account that has been told of a wait must hear of its end first, or a
    /// request that was sent could go uncounted.
    pub(super) async fn clear_to_send(&self, placement: &Placement<W>) -> Result<(), Refusal> {
        if let Some(lease) = self.lease.as_ref().filter(|_| self.is_marked_waiting.take()) {
            let told = lease.insist(|| Command::Renew { lease: lease.id, dispatch: Some(Dispatch::Sent) });
            let answer = boxed(self.world.within(self.world.policy().actor_timeout, told)).await;
            let policy = self.world.policy();
            let may_fail_open = policy.shadow || policy.fail_open && !self.world.has_flooded(&self.account);
            if !answer.map_or(may_fail_open, |answer| matches!(answer.reply, Reply::Done)) {
                return Err(Refusal::unavailable());
            }
        }
        let is_overdue = self.on_loss() == OnLoss::Stop && self.lease.iter().any(|it| it.time_left().is_zero())
            || placement.permits.iter().any(|permit| permit.is_overdue());
        if is_overdue || self.has_left() { Err(Refusal::unavailable()) } else { Ok(()) }
    }

    /// Also where nothing was watching for the hang-up.
    pub(super) fn has_left(&self) -> bool {
        if !self.departure.has_left() && self.world.has_hung_up() {
            self.departure.mark_left(self.world.now());
        }
        self.departure.has_left()
    }

    /// Starts the upstream's timeout again.
    pub fn progress(&self) {
        self.active_at.set(self.world.now());
    }

    /// Runs `work` at the upstream in hand, and keeps the leases alive meanwhile.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, Cut> {
        self.progress();
        let watched = async {
            let Some(placement) = self.placement().filter(|placement| placement.is_leased()) else {
                return self.watch().await;
            };
            let upstream_lost = async {
                placement.keep().await;
                Cut::LeaseLost
            };
            boxed(self.world.unless_brief(race(upstream_lost, self.watch()))).await
        };
        race(async { Ok(work.await) }, async { Err(race(self.outwait_client(), watched).await) }).await
    }

    /// Ends when the client has gone, and nothing is worth waiting for any more.
    async fn outwait_client(&self) -> Cut {
        if !self.departure.has_left() {
            self.world.hang_up().await;
            self.departure.mark_left(self.world.now());
        }
        // In steps, since the deadline comes nearer as the reply arrives.
        while let Some(left) = self.departure.deadline().map(|at| at - self.world.now()).filter(|it| !it.is_zero()) {
            self.world.sleep(left.min(FOR_USAGE_ALONE)).await;
        }
        Cut::HungUp
    }

    /// One timer serves both the timeout and the renewals.
    async fn watch(&self) -> Cut {
        let timeout = self.timeout();
        loop {
            let now = self.world.now();
            let timeout_at = self.active_at.get() + timeout;
            match self.lease.as_ref().and_then(|lease| Some((lease, lease.next_renewal()?))) {
                _ if now >= timeout_at => return Cut::TimedOut,
                Some((lease, due)) if now >= due => {
                    if boxed(lease.renew(self.on_loss())).await.is_err() {
                        return Cut::LeaseLost;
                    }
                }
                Some((_, due)) => self.world.sleep(timeout_at.min(due) - now).await,
                None => self.world.sleep(timeout_at - now).await,
            }
        }
    }

    fn on_loss(&self) -> OnLoss {
        if self.holds_slot.get() && !self.world.policy().shadow { OnLoss::Stop } else { OnLoss::Continue }
    }

    fn timeout(&self) -> Millis {
        let upstreams = || self.placement().map(|placement| placement.endpoint.destination.upstream.timeout);
        self.timeout.or_else(upstreams).unwrap_or(self.world.policy().origin.timeout)
    }

    /// Whether the client's next request could be refused for what this one holds of its account's.
    pub(super) fn is_near_limit(&self) -> bool {
        self.grant.near_limit || self.holds_slot.get()
    }

    /// Whether the meter may fall a moment behind the client, since nobody is waiting for the settle.
    pub fn may_lag(&self) -> bool {
        let has_headroom = self.placement().is_none_or(|it| it.permits.iter().all(|permit| permit.has_headroom));
        has_headroom && !self.is_near_limit() && !self.departure.has_left() && self.timeout() >= SHORTEST_WITH_LAG
    }
}
