//! When a request is sent, when it is sent again, and what it is charged.
//!
//! ```text
//! admit ─► wait for a slot ─► place ─► attempt ─► (the driver relays the reply) ─► finish
//!                               ▲         │
//!                               └─ failover, then the fallback
//! ```
//!
//! A driver calls [`admit`], then [`Reservation::deliver`], and [`Reservation::finish`] if that gave it a reply.
//! `tests/life.rs` has an example of each rule.

use super::job::{Fault, Job, Metered, ReplyTerms, Retry, Terms, origin_error};
use super::log::Verdict;
use super::placement::Placement;
use super::reservation::{Cut, Reservation};
use super::routing::Routing;
use super::world::{Unreachable, World};
use crate::base::boxed::boxed;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Micros;
use crate::base::usage::Usage;
use crate::meter::{Blame, Charge, Ending, ReplyEnd};
use crate::protocol::command::{Admit, Bill, Command, Keep, Outcome};
use crate::protocol::upstream::{Observation, Patience, UpstreamCommand, UpstreamOutcome, is_out_of_service};
use crate::protocol::verdict::{Answer, HeldSlot, KeptReply, Reply};
use crate::protocol::wire::Urgency;
use crate::window::amounts::Amounts;
use futures_util::future::{join, join_all};
use std::rc::Rc;

/// Under the model that was asked for. Its fallback gets one more.
const MAX_ATTEMPTS: usize = 3;
/// An id is stale when the two clocks disagree, or the actor has restarted since a later one.
const MAX_ADMITS: usize = 5;

/// Counts as a request, with no tokens and no charge.
const FREE: Outcome = Outcome::Failed(Usage::NONE);

/// Why there is no reply to pass on.
pub(super) enum Failure {
    /// This attempt was never sent.
    TurnedAway(Refusal),
    Upstream(Fault),
    /// The client left while the upstream worked, which costs this.
    Abandoned(Option<Charge>),
    LeaseLost,
}

/// How a reply that was being passed on came to its end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Whole,
    UpstreamBroke,
    Cut(Cut),
}

/// Asks the account. `admit` is left as it was last sent.
pub async fn admit<W: World>(world: &W, account: &str, admit: &mut Box<Admit>) -> Result<Answer, Unreachable> {
    let mut tries = 1;
    loop {
        let answer = world.ask(account, &Command::Admit(admit.clone())).await;
        match answer.as_ref().map(|answer| &answer.reply) {
            Ok(Reply::Stale(time)) if tries < MAX_ADMITS => admit.lease = world.new_id(*time),
            Ok(Reply::Undefined) if tries < MAX_ADMITS => admit.definitions = Some(world.policy().definitions()),
            Ok(_) | Err(Unreachable::Overloaded) => return answer,
            // The admit may have been applied, or may yet be.
            Err(_) => {
                drop(world.post(account, &Command::settle(admit.lease, Outcome::Left), Urgency::Unhurried));
                return answer;
            }
        }
        tries += 1;
    }
}

/// When a request is sent.
impl<W: World> Reservation<W> {
    /// Gets the request a reply to pass on. If there is none, the request is settled here.
    pub async fn deliver<J: Job>(&self, job: &J) -> Result<J::Reply, Refusal> {
        let result = match self.wait_for_slot(job).await {
            Ok(()) => self.send(job).await,
            Err(refusal) => Err(Failure::TurnedAway(refusal)),
        };
        match result {
            Ok(reply) => Ok(reply),
            Err(failure) => Err(boxed(self.give_up(failure)).await),
        }
    }

    /// Tries the model's own upstreams, and then its fallback.
    pub(super) async fn send<J: Job>(&self, job: &J) -> Result<J::Reply, Failure> {
        let terms = job.terms();
        match self.try_upstreams(job, terms).await {
            Err(failure) if terms.has_fallback && self.calls_for_fallback(&failure) => {
                boxed(self.fall_back(job, failure)).await
            }
            result => result,
        }
    }

    /// The one retry loop. Each attempt has another credential or upstream, and may queue for it.
    async fn try_upstreams<J: Job>(&self, job: &J, terms: Terms<'_>) -> Result<J::Reply, Failure> {
        let on_wait = || self.mark_waiting();
        let mut routing = Routing::new(&self.world, terms.targets, self.need(terms, &on_wait), MAX_ATTEMPTS);
        let mut earlier = None;
        loop {
            let retry = match (routing.has_spare(), terms.has_fallback) {
                (true, _) => Retry::Failover,
                (false, true) => Retry::Fallback,
                (false, false) => Retry::Never,
            };
            let result = match self.place(job, &routing, Patience::Queue).await {
                Ok(placement) => self.attempt(job, placement, retry).await,
                Err(refusal) => Err(Failure::TurnedAway(refusal)),
            };
            match result {
                Err(failure) if retry == Retry::Failover && self.may_send_again(&failure) => earlier = Some(failure),
                // If no further attempt can be made, the last failure stands.
                Err(failure @ Failure::TurnedAway(_)) => return Err(earlier.unwrap_or(failure)),
                result => return result,
            }
            self.placement().iter().for_each(|placement| routing.rule_out(placement));
            boxed(self.end_attempt()).await;
        }
    }

    /// Only for an upstream's own fault before its reply, and only while the client is there.
    fn may_send_again(&self, failure: &Failure) -> bool {
        matches!(failure, Failure::Upstream(Fault { observed: Some(_), .. })) && !self.has_left()
    }

    fn calls_for_fallback(&self, failure: &Failure) -> bool {
        let is_plain = self.placement().is_some_and(|placement| placement.endpoint.is_plain());
        match failure {
            // Paused, or with a limit spent for longer than `max_wait`. One that is only full is queued for.
            Failure::TurnedAway(refusal) => is_out_of_service(refusal) && !self.has_left(),
            // A plain origin's 429 is its own word to the client.
            Failure::Upstream(fault) if is_plain && fault.refusal.code != Code::OriginError => false,
            _ => self.may_send_again(failure),
        }
    }

    /// One attempt, if an upstream and the account both let it start at once.
    async fn fall_back<J: Job>(&self, job: &J, failure: Failure) -> Result<J::Reply, Failure> {
        self.end_attempt().await;
        if let Some(fallback) = job.fallback() {
            let terms = Terms { has_fallback: false, ..fallback.terms() };
            let routing = Routing::new(&self.world, terms.targets, self.need(terms, &|| ()), 1);
            if let Ok(placement) = self.place(&fallback, &routing, Patience::LastResort).await {
                match self.move_lease(terms).await {
                    Reply::Done => {
                        self.adopt(terms);
                        self.world.log().fell_back(&job.terms().demand.model, &terms.demand.model);
                        return match self.attempt(&fallback, placement, Retry::Never).await {
                            Err(Failure::TurnedAway(_)) => Err(failure),
                            result => result,
                        };
                    }
                    Reply::Refused(_) => {}
                    // Nobody can say under which model the lease now is.
                    _ => return Err(failure),
                }
            }
        }
        match failure {
            // It was turned away only for having a fallback, so now it waits like any other request.
            Failure::TurnedAway(_) => self.try_upstreams(job, Terms { has_fallback: false, ..job.terms() }).await,
            failure => Err(failure),
        }
    }

    async fn move_lease(&self, terms: Terms<'_>) -> Reply {
        let Some(lease) = &self.lease else { return Reply::Done };
        let command = Command::Move { lease: lease.id, demand: terms.demand.clone(), is_unsent: !self.was_sent() };
        lease.ask(&command).await.map_or(Reply::Gone, |answer| answer.reply)
    }

    /// The one place where a request is sent. A placement that is not used gives its permits back.
    async fn attempt<J: Job>(&self, job: &J, placement: Rc<Placement<W>>, retry: Retry) -> Result<J::Reply, Failure> {
        self.clear_to_send(&placement).await.map_err(Failure::TurnedAway)?;
        let reply = job.send(&placement.endpoint, retry).map_err(Failure::TurnedAway)?;
        self.placement.replace(Some(placement.clone()));
        self.sent_at.set(Some(self.world.now()));
        self.departure.is_recorded.set(self.idempotency_key.is_some());
        let result = match self.guard(reply).await {
            Ok(result) => result,
            Err(Cut::TimedOut) => Err(Fault::down("did not answer in time")),
            Err(Cut::HungUp) => return Err(Failure::Abandoned(job.charge_unanswered(self.ending_after_hang_up()))),
            Err(Cut::LeaseLost) => return Err(Failure::LeaseLost),
        };
        placement.observe(&self.world, result.as_ref().map_or_else(|it| it.observed, |_| Some(Observation::Worked)));
        result.map_err(Failure::Upstream)
    }

    /// An attempt that has failed counts at its upstream as a request with no tokens.
    pub(super) async fn end_attempt(&self) {
        if let Some(placement) = self.placement.take() {
            placement.settle(UpstreamOutcome::Done(Amounts { requests: 1, ..Amounts::default() })).await;
        }
    }
}

/// What a request is charged. However often it was sent, its account counts it and charges it once.
impl<W: World> Reservation<W> {
    /// For a request that has no reply.
    pub(super) async fn give_up(&self, failure: Failure) -> Refusal {
        let (outcome, refusal) = match failure {
            // It never reached an upstream, so it has spent nothing.
            Failure::TurnedAway(refusal) => {
                self.world.log().verdict(Verdict::Refused);
                (Outcome::Left, refusal)
            }
            Failure::Upstream(fault) => (FREE, fault.refusal),
            Failure::LeaseLost => (FREE, Refusal::unavailable()),
            Failure::Abandoned(charge) => {
                self.world.log().note("the client hung up");
                // The retry of an idempotent job runs it again, and pays for it.
                let outcome = if self.idempotency_key.is_some() {
                    FREE
                } else {
                    self.bill(charge, ReplyTerms::default(), Blame::Caller)
                };
                (outcome, origin_error("was stopped, since the client had gone"))
            }
        };
        self.settle(outcome, None, false).await;
        refusal
    }

    /// For a request whose reply has been passed on, as far as that went. `kept` is for its repeats.
    /// Only the first call counts.
    pub async fn finish(&self, reply: &impl Metered, end: End, kept: Option<KeptReply>) {
        if self.is_settled() {
            return;
        }
        let terms = reply.terms();
        // A client that leaves, or stops reading, may be why the reply broke off. It pays for what was done.
        let is_clients_doing = self.departure.has_left() || reply.was_held_up() && !matches!(end, End::Cut(_));
        let outcome = match end {
            _ if !terms.is_success => FREE,
            End::Whole => match reply.charge(Ending::Whole) {
                // An origin that sets its own price knows best whether it has answered.
                Some(Charge { end: ReplyEnd::BrokenOff, .. }) if is_clients_doing || terms.cost.is_some() => {
                    self.bill(reply.charge(Ending::Cut), terms, reply.blame())
                }
                charge => self.bill(charge, terms, reply.blame()),
            },
            // The client did not get what it asked for, through no fault of its own; or its retry will pay.
            _ if !is_clients_doing || reply.will_run_again() => Outcome::Failed(reply.tokens_seen()),
            End::UpstreamBroke => self.bill(reply.charge(Ending::Cut), terms, reply.blame()),
            End::Cut(_) => self.bill(reply.charge(self.ending_after_hang_up()), terms, reply.blame()),
        };
        let kept = kept.filter(|_| !matches!(outcome, Outcome::Failed(_)));
        self.settle(outcome, kept, terms.cost.is_some()).await;
    }

    /// An upstream that was left to finish has worked all this time, whether or not any of that was seen.
    fn ending_after_hang_up(&self) -> Ending {
        let elapsed = self.sent_at.get().map(|sent_at| self.world.now() - sent_at);
        elapsed.filter(|_| self.departure.reads_on()).map_or(Ending::Cut, Ending::Outwaited)
    }

    /// The origin's own price comes before the policy's. `blame` is for a reply that was only an error.
    fn bill(&self, charge: Option<Charge>, terms: ReplyTerms, blame: Blame) -> Outcome {
        let Some(Charge { usage, cost, is_estimated, end }) = charge else {
            self.world.log().note("the origin's reply was only an error, and is free");
            let observed = Fault::of(blame, 200, None).and_then(|fault| fault.observed);
            self.placement().iter().for_each(|placement| placement.observed.set(observed));
            return FREE;
        };
        match end {
            ReplyEnd::BrokenOff => {
                self.world.log().note("the origin broke off");
                return Outcome::Failed(usage);
            }
            ReplyEnd::Refused => self.world.log().note("the model refused before any output"),
            ReplyEnd::Finished | ReplyEnd::Failed => {}
        }
        if is_estimated && terms.cost.is_none() {
            self.world.log().estimated();
        }
        let bill = Bill { usage, cost: terms.cost.or(Some(cost).filter(|it| *it != self.price.get().of_usage(usage))) };
        terms.hold.map_or(Outcome::Done(bill), |span| Outcome::Held(bill, span))
    }

    /// The one place where a request is settled. Where the client's next request could be refused for what this one
    /// holds, it waits for the actors.
    async fn settle(&self, outcome: Outcome, kept: Option<KeptReply>, is_priced_by_origin: bool) {
        self.is_settled.set(true);
        let (usage, cost) = match outcome {
            Outcome::Left => Default::default(),
            Outcome::Failed(usage) => (usage, Micros::ZERO),
            Outcome::Done(bill) | Outcome::Held(bill, _) => (bill.usage, bill.cost_at(&self.price.get())),
        };
        if self.lease.is_some() {
            self.world.log().settled(&outcome, self.world.now());
            self.world.log().charged(usage, if self.grant.shadowed.is_some() { Micros::ZERO } else { cost });
        }
        // These were not foreseen when the account said whether the caller is near a limit.
        let is_surprise = matches!(outcome, Outcome::Held(..) | Outcome::Left) || is_priced_by_origin;
        let urgency = if self.is_near_limit() || is_surprise { Urgency::Awaited } else { Urgency::Unhurried };
        let keep = self.idempotency_key.clone().zip(kept).map(|(key, reply)| Keep { key, reply });
        let at_account = async |slots| {
            let lease = self.lease.as_ref()?;
            lease.settle(&Command::Settle { lease: lease.id, outcome, keep, slots }, urgency).await
        };
        let used = Amounts::of_request(&usage, cost);
        match (self.placement().filter(|placement| !placement.permits.is_empty()), outcome) {
            (None, _) => _ = at_account(Vec::new()).await,
            // The origin may have settled the job already, or its account be gone, and then nothing would free its slot.
            (Some(placement), Outcome::Held(_, span)) => {
                let answer = boxed(at_account(placement.held_slots(used))).await;
                let has_ended = answer.is_some_and(|answer| !matches!(answer.reply, Reply::Done));
                let outcome = if has_ended { UpstreamOutcome::Done(used) } else { UpstreamOutcome::Held(used, span) };
                boxed(placement.settle(outcome)).await;
            }
            (Some(placement), _) => {
                _ = boxed(join(placement.settle(UpstreamOutcome::Done(used)), at_account(Vec::new()))).await
            }
        }
    }
}

/// Frees the upstreams' slots of held jobs that their account has ended.
pub async fn release_held<W: World>(world: &W, slots: Vec<HeldSlot>) {
    let end = async |HeldSlot { upstream, lease, amounts }| {
        let settle = UpstreamCommand::Settle { lease, outcome: UpstreamOutcome::Done(amounts), observed: None };
        world.post(&upstream, &settle, Urgency::Awaited).await
    };
    join_all(slots.into_iter().map(end)).await;
}
