//! One request, which its edge takes past its account and then its upstreams, and to its fallback if that fails.

use super::*;
use crate::base::usage::Usage;
use crate::lease::lifetime::{CUT_OFF, RENEWAL_INTERVAL};
use crate::tests::key;

pub const RETRY: Millis = Millis(500);

#[derive(Clone, PartialEq)]
enum Phase {
    Admitting,
    /// In its account's own queue.
    Pooled,
    Acquiring,
    Waiting,
    /// It has capacity for its fallback, and asks its account.
    Moving {
        credential: String,
        renewed_at: Millis,
    },
    Working {
        credential: String,
        renewed_at: Millis,
        until: Millis,
    },
    /// Each is `None` once it has arrived.
    Settling(Option<command::Outcome>, Option<UpstreamOutcome>),
}

pub struct Job {
    pub account: usize,
    admit: command::Admit,
    fallback: command::Demand,
    keep: Option<command::Keep>,
    /// Its lease is the one at the upstream in hand.
    acquire: Acquire,
    /// The upstreams to try. It queues at the last.
    attempts: Vec<usize>,
    asked_at: Millis,
    duration: Millis,
    uses: Amounts,
    observed: Option<Observation>,
    /// The first attempt will fail, having used this. Its fallback is at that upstream.
    failure: Option<(Amounts, usize)>,
    has_failed: bool,
    /// The settle of the failed attempt, until it is answered.
    failed_attempt: Option<(usize, UpstreamCommand)>,
    hangs_up_at: Millis,
    phase: Phase,
    next_call: Millis,
}

impl Job {
    pub fn random(rng: &mut Rng, account: usize, weight: u64, providers: &[Provider], now: Millis) -> Self {
        let is_fussy = providers.iter().all(|provider| provider.kind.has_fussy_callers);
        let (input, output) = (rng.u64(20..100) * if account == 0 { 3 } else { 1 }, rng.u64(1..50));
        let id = LeaseId::new(now, rng.u128(..));
        // With every limit on every request, too few would get through to crowd an upstream.
        let applies = |rng: &mut Rng, limit: &rules::Limit| limit.name == rules::HOURLY.name || rng.u8(..5) == 0;
        let pool = (rng.u8(..6) == 0).then(|| "image".into());
        let demand =
            command::Demand { pool, input: Tokens(input), output: Tokens(output), ..rules::demand(rng, applies) };
        let admit = command::Admit {
            lease: id,
            caller: key(0).into(),
            route: "all".into(),
            demand,
            idempotency: rules::idempotency(rng),
            session: None,
            fingerprint: None,
            definitions: None,
        };
        let acquire = Acquire {
            lease: id,
            weight,
            model: admit.demand.model.clone(),
            amounts: used(input, output),
            sticky: is_fussy && rng.u8(..5) == 0,
            avoid: Vec::from_iter((is_fussy && rng.u8(..8) == 0).then(|| "A".into())),
            ..from(&account.to_string())
        };
        let trouble = pick(rng, &[Observation::Failed, Observation::RateLimited(seconds(3))]);
        // The fairness check knows service only from what is reported.
        let wasted = if is_fussy { used(0, 0) } else { used(input, 0) };
        Self {
            account,
            keep: rules::reply_to(rng, admit.idempotency.as_ref()),
            fallback: command::Demand { pool: rng.bool().then(|| "image".into()), ..rules::fallback(&admit.demand) },
            admit,
            acquire,
            attempts: if providers.len() > 1 { vec![0, 1, 0] } else { vec![0] },
            asked_at: now,
            duration: TICK.times(if is_fussy && rng.u8(..60) == 0 {
                160
            } else {
                rng.u64(1..4 + 8 * (account as u64 % 2))
            }),
            uses: used(input, rng.u64(..output + 5)),
            observed: Some(if is_fussy && rng.u8(..12) == 0 { trouble } else { Observation::Worked }),
            failure: (rng.u8(..5) == 0).then(|| (wasted, rng.usize(..providers.len()))),
            has_failed: false,
            failed_attempt: None,
            hangs_up_at: now + if rng.u8(..15) == 0 { TICK.times(rng.u64(..30)) } else { seconds(70) },
            phase: Phase::Admitting,
            next_call: now,
        }
    }

    pub fn upstream(&self) -> usize {
        self.attempts[0]
    }

    pub fn is_waiting(&self) -> bool {
        self.phase == Phase::Waiting
    }

    pub fn is_over(&self) -> bool {
        self.phase == Phase::Settling(None, None) && self.failed_attempt.is_none()
    }

    pub fn working_at(&self, upstream: usize, now: Millis) -> Option<&str> {
        let Phase::Working { credential, renewed_at, .. } = &self.phase else { return None };
        (self.attempts[0] == upstream && now < *renewed_at + CUT_OFF).then_some(credential)
    }

    fn enter(&mut self, phase: Phase, now: Millis) {
        self.next_call = if matches!(phase, Phase::Working { .. }) { now + RENEWAL_INTERVAL } else { now };
        self.phase = phase;
    }

    fn leave(&mut self, now: Millis) {
        self.observed = None;
        self.keep = None;
        let own = if self.has_failed { command::Outcome::Failed(Usage::default()) } else { command::Outcome::Left };
        let has_asked = !matches!(self.phase, Phase::Admitting | Phase::Pooled);
        self.enter(Phase::Settling(Some(own), has_asked.then_some(UpstreamOutcome::Left)), now);
    }

    fn work(&mut self, credential: String, renewed_at: Millis, now: Millis) {
        self.enter(Phase::Working { credential, renewed_at, until: now + self.duration }, now);
    }

    fn end_work(&mut self, now: Millis) {
        let Some((wasted, next)) = self.failure.take() else {
            let usage = Usage { input: self.uses.input, output: self.uses.output, ..Usage::default() };
            let done = command::Outcome::Done(command::Bill { usage, cost: None });
            return self.enter(Phase::Settling(Some(done), Some(UpstreamOutcome::Done(self.uses))), now);
        };
        let (lease, observed) = (self.acquire.lease, self.observed.replace(Observation::Worked));
        self.failed_attempt = Some((
            self.upstream(),
            UpstreamCommand::Settle { lease, outcome: UpstreamOutcome::Done(wasted), observed },
        ));
        self.has_failed = true;
        self.attempts = vec![next];
        self.acquire.model.clone_from(&self.fallback.model);
        self.ask_again(now, now);
    }

    fn take_turn(&mut self, turn: &Result<UpstreamGrant, Refusal>, renewed_at: Millis, now: Millis, tally: &Tally) {
        tally.count(if turn.is_ok() { "grants" } else { "refusals" });
        let Ok(grant) = turn else { return self.leave(now) };
        let credential = grant.credential.clone();
        if self.has_failed {
            self.enter(Phase::Moving { credential, renewed_at }, now);
        } else {
            self.work(credential, renewed_at, now);
        }
    }

    fn ask_again(&mut self, time: Millis, now: Millis) {
        self.acquire.lease = LeaseId::new(time, self.acquire.lease.bits() + 1);
        self.asked_at = now;
        self.enter(Phase::Acquiring, now);
    }

    pub fn calls(&mut self, edge: LeaseId, now: Millis, tally: &Tally) -> Vec<Call> {
        match self.phase {
            Phase::Working { renewed_at, until, .. } if now >= until.min(renewed_at + CUT_OFF) => self.end_work(now),
            Phase::Working { .. } | Phase::Settling(..) => {}
            _ if now >= self.hangs_up_at => {
                tally.count("hang-ups");
                self.leave(now)
            }
            _ => {}
        }
        if now < self.next_call {
            return Vec::new();
        }
        self.next_call = now + RETRY;
        let mut calls = self.next_calls(edge, now);
        calls.extend(self.failed_attempt.clone().map(|(upstream, settle)| Call::Upstream(upstream, settle)));
        calls
    }

    fn next_calls(&mut self, edge: LeaseId, now: Millis) -> Vec<Call> {
        let to_account = |order| Call::Account(self.account, order);
        let to_upstream = |order| Call::Upstream(self.attempts[0], order);
        let (id, lease) = (self.admit.lease, self.acquire.lease);
        match self.phase {
            Phase::Admitting => vec![to_account(command::Command::Admit(self.admit.clone().into()))],
            Phase::Pooled => vec![to_account(command::Command::Wait { lease: id })],
            Phase::Moving { .. } => {
                vec![to_account(command::Command::Move { lease: id, demand: self.fallback.clone() })]
            }
            Phase::Acquiring => {
                let patience = match self.attempts.len() {
                    _ if self.has_failed => Patience::LastResort,
                    1 => Patience::Queue,
                    _ => Patience::Now,
                };
                vec![to_upstream(UpstreamCommand::Acquire(Acquire { edge, patience, ..self.acquire.clone() }.into()))]
            }
            Phase::Waiting => {
                self.next_call = now + RENEWAL_INTERVAL;
                vec![to_account(command::Command::Renew { lease: id })]
            }
            Phase::Working { .. } => {
                vec![to_account(command::Command::Renew { lease: id }), to_upstream(UpstreamCommand::Renew { lease })]
            }
            Phase::Settling(own, theirs) => {
                let keep = self.keep.clone();
                let own = own.map(|outcome| command::Command::Settle { lease: id, outcome, keep, slots: Vec::new() });
                let theirs = theirs.map(|outcome| UpstreamCommand::Settle { lease, outcome, observed: self.observed });
                own.map(to_account).into_iter().chain(theirs.map(to_upstream)).collect()
            }
        }
    }

    pub fn hear_account(&mut self, order: &command::Command, reply: &verdict::Reply, now: Millis) {
        use {command::Command as Order, verdict::Reply as Verdict};
        let id = self.admit.lease;
        match (order, &mut self.phase) {
            (Order::Admit(admit), Phase::Admitting) if admit.lease == id => match reply {
                Verdict::Admitted(grant) => {
                    self.enter(if grant.queued { Phase::Pooled } else { Phase::Acquiring }, now)
                }
                Verdict::Refused(_) | Verdict::Replay(_) => self.enter(Phase::Settling(None, None), now),
                _ => self.leave(now),
            },
            (Order::Wait { lease }, Phase::Pooled) if *lease == id => match reply {
                Verdict::Done => self.ask_again(now, now),
                Verdict::Waiting(_) => {}
                _ => self.leave(now),
            },
            (Order::Move { lease, .. }, Phase::Moving { credential, renewed_at }) if *lease == id => {
                let (credential, renewed_at) = (credential.clone(), *renewed_at);
                if matches!(reply, Verdict::Done) { self.work(credential, renewed_at, now) } else { self.leave(now) }
            }
            (Order::Settle { lease, .. }, Phase::Settling(own, _)) if *lease == id => *own = None,
            _ => {}
        }
    }

    /// It may come from any upstream.
    pub fn hear_of_settle(&mut self, settled: LeaseId) {
        self.failed_attempt
            .take_if(|(_, settle)| matches!(settle, UpstreamCommand::Settle { lease, .. } if *lease == settled));
    }

    pub fn hear_upstream(
        &mut self,
        order: &UpstreamCommand,
        reply: &UpstreamReply,
        sent_at: Millis,
        now: Millis,
        tally: &Tally,
    ) {
        let own = self.acquire.lease;
        match (order, reply, &mut self.phase) {
            (UpstreamCommand::Acquire(acquire), reply, Phase::Acquiring) if acquire.lease == own => match reply {
                UpstreamReply::Granted(grant) => self.take_turn(&Ok(grant.clone()), self.asked_at, now, tally),
                UpstreamReply::Refused(refusal) => self.take_turn(&Err(refusal.clone()), sent_at, now, tally),
                UpstreamReply::Queued => self.enter(Phase::Waiting, now),
                UpstreamReply::NoCapacity { .. } if self.has_failed => {
                    tally.count("fallbacks with no room");
                    self.leave(now)
                }
                UpstreamReply::NoCapacity { .. } => {
                    tally.count("moves to the next upstream");
                    self.attempts.remove(0);
                    self.ask_again(now, now)
                }
                UpstreamReply::Stale(time) => {
                    tally.count("stale ids");
                    self.ask_again(*time, now)
                }
                other => panic!("{other:?}"),
            },
            (_, UpstreamReply::Grants(turns), Phase::Acquiring | Phase::Waiting) => {
                for (_, turn) in turns.iter().filter(|(id, _)| *id == own) {
                    tally.count(if turn.is_ok() { "grants by turn" } else { "refusals by turn" });
                    self.take_turn(turn, sent_at, now, tally);
                }
            }
            (UpstreamCommand::Renew { lease }, UpstreamReply::Done, Phase::Working { renewed_at, .. })
                if *lease == own =>
            {
                *renewed_at = sent_at.max(*renewed_at);
                self.next_call = *renewed_at + RENEWAL_INTERVAL;
            }
            (UpstreamCommand::Settle { lease, .. }, _, Phase::Settling(_, theirs)) if *lease == own => *theirs = None,
            _ => {}
        }
    }
}
