//! An admitted request: it waits for its slot, stays alive while the origin works, and settles once.

use super::hang_up::Departure;
use super::inspect::Order;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::base::usage::Usage;
use crate::edge::auth::{Caller, guest::sharing_name};
use crate::edge::http::log::Verdict;
use crate::edge::http::request::Request;
use crate::edge::rpc::lease::{Lease, Lost, OnLoss};
use crate::edge::throttle::Admitted;
use crate::edge::upstream::permit::Need;
use crate::edge::upstream::placement::Placement;
use crate::edge::upstream::routing::Routing;
use crate::host::{self, race};
use crate::meter::{Ending, Quote, ReplyMeter};
use crate::policy::price::Price;
use crate::protocol::command::{Bill, Command, Demand, Keep, Outcome};
use crate::protocol::upstream::{self, Patience};
use crate::protocol::verdict::{Answer, Grant, HeldSlot, KeptReply, QuotaStatus, Reply};
use crate::protocol::wire::Urgency;
use crate::window::amounts::Amounts;
use futures_util::future::join;
use std::cell::Cell;
use std::rc::Rc;

/// A meter that lags by a quarter of a second cannot keep to a shorter timeout.
const SHORTEST_WITH_LAG: Millis = Millis::seconds(2);

/// Why a job was stopped from this side.
#[derive(Clone, Copy, PartialEq)]
pub enum Cut {
    HungUp,
    TimedOut,
    LeaseLost,
}

pub struct Ticket {
    pub request: Rc<Request>,
    pub caller: Caller,
    /// These three are `None` for a request that goes unmetered.
    lease: Option<Lease<Command>>,
    admitted: Option<Admitted>,
    pub plan: Option<String>,
    grant: Grant,
    holds_slot: bool,
    price: Price,
    pub quote: Rc<Quote>,
    pub idempotency_key: Option<String>,
    pub departure: Departure,
    pub is_priced_by_origin: Cell<bool>,
    sent_at: Cell<Option<Millis>>,
    /// The account's or the route's, which overrides the upstream's.
    timeout: Option<Millis>,
    /// Of the attempt that is under way.
    pub placement: Option<Placement>,
    active_at: Cell<Millis>,
    is_settled: Cell<bool>,
}

impl Ticket {
    pub fn new(
        request: &Rc<Request>,
        caller: Caller,
        granted: Option<(Lease<Command>, Grant, Admitted)>,
        quota_status: Option<&QuotaStatus>,
        order: &Order,
    ) -> Self {
        let admitted = granted.as_ref().map(|(.., admitted)| *admitted);
        let (lease, grant) = granted.map(|(lease, grant, _)| (lease, grant)).unzip();
        let grant = grant.unwrap_or_default();
        Self {
            request: request.clone(),
            caller,
            lease,
            admitted,
            plan: quota_status.map(|quota_status| quota_status.plan.clone()),
            holds_slot: order.demand.pool.is_some(),
            price: order.demand.price,
            quote: order.quote.clone(),
            idempotency_key: order.idempotency.as_ref().map(|idempotency| idempotency.key.clone()),
            departure: Departure::new(order),
            is_priced_by_origin: Cell::new(false),
            sent_at: Cell::new(None),
            timeout: grant.timeout.or(order.route.timeout),
            placement: None,
            active_at: Cell::new(request.started),
            is_settled: Cell::new(false),
            grant,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.is_settled.get()
    }

    pub fn lease_id(&self) -> Option<LeaseId> {
        self.lease.as_ref().map(|lease| lease.id)
    }

    /// At once, unless the account has put it in a queue.
    pub async fn wait_for_slot(&self, order: &Order<'_>) -> Result<(), Refusal> {
        match &self.lease {
            Some(lease) if self.grant.queued && !self.request.config.policy.shadow => {
                Box::pin(self.wait_in_queue(lease, order)).await
            }
            _ => Ok(()),
        }
    }

    /// Each poll renews the place, and is answered at once when a slot is offered.
    async fn wait_in_queue(&self, lease: &Lease<Command>, order: &Order<'_>) -> Result<(), Refusal> {
        let log = &self.request.log;
        let turn = async {
            loop {
                match lease.poll(|| Command::Wait { lease: lease.id }).await.map(|answer| answer.reply) {
                    Ok(Reply::Done) => return Ok(()),
                    Ok(Reply::Waiting(_)) => {}
                    Ok(other) => return Err(other.into_refusal()),
                    Err(Lost) => return Err(Refusal::unavailable()),
                }
            }
        };
        let joined = host::now();
        let turn = order.queue(&self.request, turn, std::future::pending()).await;
        log.queued(host::now() - joined);
        if turn.is_err() {
            log.verdict(Verdict::Refused);
            self.settle(Outcome::Left, None).await;
        }
        turn
    }

    /// True if the account lets the job start again under another model.
    pub async fn move_to(&mut self, quote: Quote, demand: Demand) -> bool {
        let price = demand.price;
        let holds_slot = demand.pool.is_some();
        if let Some(lease) = &self.lease {
            let answer = lease.actor.ask(&Command::Move { lease: lease.id, demand }).await;
            if !matches!(answer, Ok(Answer { reply: Reply::Done, .. })) {
                return false;
            }
        }
        self.price = price;
        self.holds_slot = holds_slot;
        self.departure.hang_up = quote.hang_up;
        self.quote = Rc::new(quote);
        true
    }

    /// What the request needs of an upstream.
    pub fn need(&self, demand: &Demand, sticky: bool) -> Need {
        let usage = Usage { input: demand.input, output: demand.output, ..Usage::default() };
        Need {
            account: sharing_name(&self.caller.account).into(),
            weight: self.grant.weight.unwrap_or(1),
            model: demand.model.clone(),
            amounts: Amounts::of_request(&usage, demand.price.of_usage(usage)),
            output_is_guess: demand.output_is_guess,
            sticky,
        }
    }

    /// Waits for room at an upstream, and keeps the account's lease alive meanwhile.
    pub async fn place(&self, order: &Order<'_>, routing: &Routing, patience: Patience) -> Result<Placement, Refusal> {
        let lost = async {
            let Some(lease) = &self.lease else { return std::future::pending().await };
            lease.keep(self.on_loss()).await;
            Refusal::unavailable()
        };
        order.queue(&self.request, routing.place(patience), lost).await
    }

    /// Ends an attempt that has failed, which counts as a request at its upstream.
    pub async fn end_attempt(&mut self) {
        if let Some(placement) = self.placement.take().filter(|placement| !placement.permits.is_empty()) {
            placement.settle(upstream::UpstreamOutcome::Done(Amounts { requests: 1, ..Amounts::default() })).await;
        }
        self.sent_at.set(None);
        self.is_priced_by_origin.set(false);
        self.departure.is_recorded.set(self.idempotency_key.is_some());
    }

    /// Starts the origin's timeout again.
    pub fn progress(&self) {
        self.active_at.set(host::now());
    }

    /// Runs `work`, and keeps the lease alive meanwhile.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, Cut> {
        self.progress();
        self.sent_at.set(self.sent_at.get().or(Some(self.active_at.get())));
        let hung_up = async {
            self.departure.outwait(&self.request).await;
            Cut::HungUp
        };
        let watched = async {
            let Some(placement) = self.placement.as_ref().filter(|placement| placement.is_leased()) else {
                return self.watch().await;
            };
            let upstream_lost = async {
                placement.keep().await;
                Cut::LeaseLost
            };
            Box::pin(host::unless_brief(race(upstream_lost, self.watch()))).await
        };
        race(async { Ok(work.await) }, async { Err(race(hung_up, watched).await) }).await
    }

    fn on_loss(&self) -> OnLoss {
        if self.holds_slot && !self.request.config.policy.shadow { OnLoss::Stop } else { OnLoss::Continue }
    }

    fn timeout(&self) -> Millis {
        let upstream =
            self.placement.as_ref().map_or(&self.request.config.policy.origin, |it| &it.destination.upstream);
        self.timeout.unwrap_or(upstream.timeout)
    }

    /// Whether the client's next request could be refused for what this one holds of its account's.
    fn is_near_limit(&self) -> bool {
        self.grant.near_limit || self.holds_slot
    }

    /// Whether the meter may fall a moment behind the client, since nobody is waiting for the settle.
    pub fn may_lag(&self) -> bool {
        let has_headroom =
            self.placement.iter().flat_map(|placement| &placement.permits).all(|permit| permit.has_headroom);
        has_headroom && !self.is_near_limit() && !self.departure.has_left() && self.timeout() >= SHORTEST_WITH_LAG
    }

    /// One timer serves both the timeout and the renewals.
    async fn watch(&self) -> Cut {
        let timeout = self.timeout();
        loop {
            let now = host::now();
            let timeout_at = self.active_at.get() + timeout;
            match self.lease.as_ref().and_then(|lease| Some((lease, lease.next_renewal()?))) {
                _ if now >= timeout_at => return Cut::TimedOut,
                Some((lease, due)) if now >= due => {
                    if Box::pin(lease.renew(self.on_loss())).await.is_err() {
                        return Cut::LeaseLost;
                    }
                }
                Some((_, due)) => host::sleep(timeout_at.min(due) - now).await,
                None => host::sleep(timeout_at - now).await,
            }
        }
    }

    /// For a call whose client has gone, and that weir waits for no longer.
    pub fn hang_up_ending(&self) -> Ending {
        let elapsed = self.sent_at.get().map(|sent_at| host::now() - sent_at);
        elapsed.filter(|_| self.departure.reads_on()).map_or(Ending::Cut, Ending::Outwaited)
    }

    /// What the call has cost at the policy's prices. `meter` has seen its reply, if there was one to meter.
    pub fn outcome(&self, meter: Option<&ReplyMeter>, ending: Ending) -> Outcome {
        let Some(charge) = self.quote.charge(&self.request.config.policy, meter, ending) else {
            self.request.log.note("the origin's reply was only an error, and is free");
            self.placement.iter().for_each(|placement| placement.observed.set(None));
            return Outcome::Failed(Usage::default());
        };
        if charge.is_estimated && !self.is_priced_by_origin.get() {
            self.request.log.estimated();
        }
        let cost = Some(charge.cost).filter(|cost| *cost != self.price.of_usage(charge.usage));
        Outcome::Done(Bill { usage: charge.usage, cost })
    }

    /// Only the first call counts. Where the client's next request could be refused for it, it waits for the actors.
    pub async fn settle(&self, outcome: Outcome, reply: Option<KeptReply>) {
        if self.is_settled.replace(true) {
            return;
        }
        if let (Outcome::Left, Some(admitted)) = (outcome, self.admitted) {
            admitted.turned_away(&self.caller.account);
        }
        let (usage, cost) = match outcome {
            Outcome::Left => Default::default(),
            Outcome::Failed(usage) => (usage, Micros::ZERO),
            Outcome::Done(bill) | Outcome::Held(bill, _) => (bill.usage, bill.cost_at(&self.price)),
        };
        if self.lease.is_some() {
            self.request.log.settled(&outcome);
            self.request.log.charged(usage, if self.grant.shadowed.is_some() { Micros::ZERO } else { cost });
        }
        match self.placement.as_ref().filter(|placement| !placement.permits.is_empty()) {
            Some(placement) => {
                Box::pin(self.settle_both(placement, outcome, reply, Amounts::of_request(&usage, cost))).await
            }
            None => _ = self.settle_account(outcome, reply, Vec::new()).await,
        }
    }

    async fn settle_both(&self, placement: &Placement, outcome: Outcome, reply: Option<KeptReply>, used: Amounts) {
        let Outcome::Held(_, span) = outcome else {
            let at_upstream = if outcome == Outcome::Left {
                upstream::UpstreamOutcome::Left
            } else {
                upstream::UpstreamOutcome::Done(used)
            };
            join(placement.settle(at_upstream), self.settle_account(outcome, reply, Vec::new())).await;
            return;
        };
        // The origin may have settled the job already, or its account be gone, and then nothing would free its slot.
        let answer = self.settle_account(outcome, reply, placement.held_slots(used)).await;
        let has_ended = answer.is_some_and(|answer| !matches!(answer.reply, Reply::Done));
        placement
            .settle(if has_ended {
                upstream::UpstreamOutcome::Done(used)
            } else {
                upstream::UpstreamOutcome::Held(used, span)
            })
            .await;
    }

    async fn settle_account(&self, outcome: Outcome, reply: Option<KeptReply>, slots: Vec<HeldSlot>) -> Option<Answer> {
        let lease = self.lease.as_ref()?;
        let keep = self.idempotency_key.clone().zip(reply).map(|(key, reply)| Keep { key, reply });
        // These were not foreseen when the verdict was given.
        let is_surprise = matches!(outcome, Outcome::Held(..) | Outcome::Left) || self.is_priced_by_origin.get();
        let is_awaited = self.is_near_limit() || is_surprise;
        let urgency = if is_awaited { Urgency::Awaited } else { Urgency::Unhurried };
        lease.settle(&Command::Settle { lease: lease.id, outcome, keep, slots }, urgency).await
    }
}
