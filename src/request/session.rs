//! A session's life. It is placed and fails over as a request is, and then lasts until a side or its account ends it.

use super::job::Job;
use super::lease::Lost;
use super::life::Failure;
use super::reservation::Reservation;
use super::world::World;
use crate::base::code::Code;
use crate::base::race::race;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::protocol::command::{Command, SocketEvent};
use crate::protocol::session::{Reason, SessionAsk, TokenBill};
use crate::protocol::upstream::UpstreamOutcome;
use crate::protocol::verdict::Reply;
use crate::protocol::wire::Urgency;
use crate::window::amounts::Amounts;
use std::future::pending;

impl<W: World> Reservation<W> {
    /// Gets the session a socket at an upstream. If there is none, the session is settled here.
    pub async fn connect<J: Job>(&self, job: &J) -> Result<J::Reply, Refusal> {
        let starting = || SocketEvent::Watch { quiet_for: Millis::ZERO, idle_for: None };
        let ended = async { Err(self.follow_account(starting).await.unwrap_or(Reason::NoCapacity)) };
        let reason = match race(async { Ok(self.send(job).await) }, ended).await {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(failure @ Failure::TurnedAway(_))) => return Err(self.give_up(failure).await),
            Ok(Err(Failure::Abandoned(_))) => Reason::ClientClosed,
            Ok(Err(Failure::Upstream(_) | Failure::LeaseLost)) => Reason::NoCapacity,
            Err(reason) => reason,
        };
        Err(self.fail_to_start(reason).await)
    }

    /// Starts its clocks. Gives the reason, if it cannot go on.
    pub async fn report_opened(&self) -> Option<Reason> {
        let lease = self.lease.as_ref()?;
        let answer = lease.ask(&Command::Socket { lease: lease.id, event: SocketEvent::Opened }).await;
        answer.map_or(Some(Reason::NoCapacity), |answer| reason_in(answer.reply))
    }

    /// Settles a session through which no frame has passed.
    pub async fn fail_to_start(&self, reason: Reason) -> Refusal {
        self.end_attempt().await;
        self.end_at_account(reason).await;
        match reason {
            Reason::NoCapacity => {
                Refusal::new(Code::NoCapacity, "No capacity is free for a session. Nothing was charged.")
            }
            _ => Refusal::new(Code::Conflict, format!("The session ended while it was starting: {}.", reason.name())),
        }
    }

    /// Keeps an open session's leases alive until it must end. `report` gives a [`SocketEvent::Watch`].
    pub async fn keep_session(&self, ask: &SessionAsk, report: impl Fn() -> SocketEvent) -> Reason {
        let upstream_lost = async {
            let Some(placement) = self.placement() else { return pending().await };
            placement.keep().await;
            Reason::HeartbeatTimeout
        };
        let ended = async {
            // No account keeps an unmetered session's time, and it must not last for ever.
            if let (None, Some(duration)) = (&self.lease, ask.duration) {
                self.world.sleep(duration).await;
                return Reason::MaxDuration;
            }
            self.follow_account(report).await.unwrap_or(Reason::HeartbeatTimeout)
        };
        race(upstream_lost, ended).await
    }

    async fn follow_account(&self, report: impl Fn() -> SocketEvent) -> Result<Reason, Lost> {
        let Some(lease) = &self.lease else { return pending().await };
        loop {
            let answer = lease.poll(|| Command::Socket { lease: lease.id, event: report() }).await?;
            if let Some(reason) = reason_in(answer.reply) {
                return Ok(reason);
            }
        }
    }

    /// Charges the session's tokens so far. The result says whether the account has them, or else why the session ends.
    pub async fn charge_tokens(&self, ask: &SessionAsk, total: TokenBill) -> Result<bool, Reason> {
        let (Some(lease), Some(placement)) = (&self.lease, self.placement()) else { return Ok(true) };
        let report = Command::Socket { lease: lease.id, event: SocketEvent::Used(total) };
        let counted = placement.count(Amounts::of_request(&total.usage, self.held_for_time(ask) + total.cost));
        let (answer, upstream_has_room) = futures_util::future::join(lease.ask(&report), counted).await;
        match answer.map(|answer| answer.reply) {
            Ok(Reply::Ended(reason)) => Err(reason),
            _ if !upstream_has_room => Err(Reason::RateLimitExceeded),
            reply => Ok(matches!(reply, Ok(Reply::Done))),
        }
    }

    /// The same, for the tokens that are reported after the session's end.
    pub async fn charge_last_tokens(&self, total: TokenBill) {
        if let Some(lease) = &self.lease {
            let report = Command::Socket { lease: lease.id, event: SocketEvent::Used(total) };
            lease.deliver(&report, Urgency::Awaited).await;
        }
    }

    /// The account charges its time.
    pub async fn end_at_account(&self, reason: Reason) {
        self.world.log().note(format!("the session ended: {}", reason.name()));
        if let Some(lease) = &self.lease {
            let closed = Command::Socket { lease: lease.id, event: SocketEvent::Closed(reason) };
            lease.settle(&closed, Urgency::Awaited).await;
        }
    }

    /// Once the upstream's socket is closed, after `length`.
    pub async fn end_at_upstream(&self, ask: &SessionAsk, length: Millis, tokens: TokenBill) {
        let money = self.price.get().of_duration(length).min(self.held_for_time(ask)) + tokens.cost;
        if let Some(placement) = self.placement.take() {
            placement.settle(UpstreamOutcome::Done(Amounts::of_request(&tokens.usage, money))).await;
        }
    }

    fn held_for_time(&self, ask: &SessionAsk) -> Micros {
        self.price.get().of_duration(ask.duration.unwrap_or_default())
    }
}

fn reason_in(reply: Reply) -> Option<Reason> {
    if let Reply::Ended(reason) = reply { Some(reason) } else { None }
}
