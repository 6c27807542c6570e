//! A real upstream, watched by the model after every step.

use super::fairness::Fairness;
use super::model::{Model, Waiter};
use super::*;
use crate::health::Applicant;
use crate::request::tests::cluster::Backend;
use crate::upstream::lease::Phase;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    Time,
    Tokens,
    Requests,
}

#[derive(Clone, Copy)]
pub struct Kind {
    capacity: &'static str,
    /// Where all waiters want the same thing, what they must get their shares of.
    pub measure: Option<Measure>,
    /// Sticky requests, credentials to avoid, pauses and long jobs.
    pub has_fussy_callers: bool,
}

const fn fair(capacity: &'static str, measure: Measure) -> Kind {
    Kind { capacity, measure: Some(measure), has_fussy_callers: false }
}

const fn fussy(capacity: &'static str) -> Kind {
    Kind { capacity, measure: None, has_fussy_callers: true }
}

pub const KINDS: [Kind; 11] = [
    fair("slots = 2", Measure::Time),
    fair("slots = 3\nsecrets = [\"A\", \"B\"]\nshared = true\nlimits = { model_rps = 999 }", Measure::Time),
    fair("slots = 2\nqueue = 25\nlimits = { tps = 99_999 }", Measure::Tokens),
    fair("limits = { rpm = 70 }", Measure::Requests),
    fussy("slots = 1\nqueue = 10\nmax_wait = \"5m\""),
    fussy("slots = 3\nlimits = { rpd = 150 }"),
    fussy("slots = 2\nqueue = 3\nmax_wait = \"3s\""),
    fussy("limits = { tps = 1500 }\nmax_wait = \"8s\""),
    fussy("slots = 2\nsecrets = [\"A\", \"B\"]\nqueue = 12\nlimits = { tps = 1200, model_rps = 6 }"),
    fussy("slots = 1\nsecrets = [\"A\", \"B\", \"C\"]\nmax_wait = \"5s\"\nlimits = { model_tps = 500, otpm = 700 }"),
    fussy("slots = 4\nsecrets = [\"A\", \"B\"]\nshared = true\nlimits = { itpm = 9000, model_tps = 1100 }"),
];

pub struct Provider {
    pub kind: Kind,
    pub model: Model,
    rig: Rig,
    fairness: Fairness,
    /// It has crashed, which cut its polls off, and no command has opened it yet.
    is_asleep: bool,
    advanced_at: Millis,
}

impl Provider {
    pub fn new(kind: Kind) -> Rc<RefCell<Self>> {
        let rig = Rig::new(kind.capacity);
        let model = Model::new(rig.policy.upstream("gpu").unwrap().capacity.clone());
        Rc::new(Self { kind, model, rig, fairness: Fairness::default(), is_asleep: false, advanced_at: START }.into())
    }

    /// One that has crashed has none, until a command opens it.
    pub fn has_waiters_of(&self, edge: LeaseId) -> bool {
        !self.is_asleep && self.rig.upstream.leases.index().waiters_of(edge).next().is_some()
    }

    fn advance(&mut self, tally: &Tally) {
        self.rig.upstream.advance(self.rig.now).unwrap();
        self.rig.commit();
        self.is_asleep = false;
        self.advanced_at = self.rig.now;
        self.model.expire(self.rig.now, tally);
        self.judge(tally);
        self.check_counters();
    }

    fn judge(&mut self, tally: &Tally) {
        if self.is_asleep {
            return;
        }
        let (upstream, now) = (&self.rig.upstream, self.rig.now);
        let (mut waiters, mut holders) = (Vec::new(), Vec::new());
        for (id, lease) in upstream.leases.ids().into_iter().map(|id| (id, upstream.leases.get(id).unwrap())) {
            match lease.state {
                Phase::Queued { ticket, deadline, .. } => {
                    assert!(deadline > now, "a waiter was kept past its time");
                    let applicant = lease.request.applicant(&upstream.capacity.credentials, Patience::Queue);
                    let usable = upstream.health.candidates(&applicant, now).usable;
                    if !usable.is_empty() && !upstream.pollers.is_silent(lease.edge.unwrap()) {
                        waiters.push(Waiter { ticket, request: &lease.request, usable });
                    }
                }
                state if state.has_slot() => holders.push((id, lease)),
                _ => {}
            }
        }
        assert!(upstream.queued() <= upstream.capacity.queue);
        self.model.see_holders(&holders, now);
        self.model.check_nothing_idles(&waiters, now, tally);
        if let Some(measure) = self.kind.measure {
            self.fairness.check(measure, &self.model, &waiters, now, tally);
        }
    }

    fn check_counters(&mut self) {
        let capacity = self.rig.upstream.capacity.clone();
        for (limit, quota) in capacity.quotas() {
            for (credential, model) in capacity.credentials.iter().flat_map(|it| [(it, "small"), (it, "large")]) {
                let used = self.rig.upstream.counter(limit, quota, credential, model).unwrap().used();
                assert_eq!(used, self.model.used(limit, credential, model, self.rig.now), "{}", limit.name);
            }
        }
    }

    pub fn check_all_is_free(&mut self) {
        assert_eq!(self.rig.load(), (0, 0));
        self.rig.pass(Millis::DAY);
        assert!(self.rig.report("/limits").as_object().unwrap().values().all(|limit| limit["used"] == 0));
        assert!(self.rig.upstream.queue.shares().all(|(_, share, _)| share.is_idle() && share.expected == 0));
        self.rig.pass(Millis::HOUR);
        assert_eq!(self.rig.report("/accounts"), json!([]));
        assert!(
            self.rig.upstream.pollers.next_expiry().is_none()
                && self.rig.store.count("poller/") == 0
                && self.rig.upstream.timer().is_none()
        );
        self.rig.restart();
        assert_eq!(self.rig.upstream.leases.count(), 0);
    }
}

/// Its own policy calls it `gpu`, whatever the edge's does.
fn addressed(command: &UpstreamCommand) -> UpstreamCommand {
    match command {
        UpstreamCommand::Acquire(it) => {
            UpstreamCommand::Acquire(Acquire { upstream: "gpu".into(), ..*it.clone() }.into())
        }
        other => other.clone(),
    }
}

impl Backend<UpstreamCommand> for Provider {
    fn apply(&mut self, command: &UpstreamCommand, now: Millis, tally: &Tally) -> UpstreamReply {
        self.rig.now = now;
        // Apart from the command, so that the model sees an offer that the command then ends.
        if self.is_asleep || self.advanced_at < now {
            self.advance(tally);
        }
        let reply = self.rig.upstream.apply(&addressed(command), now).unwrap();
        self.rig.commit();
        self.model.follow(command, &reply, now);
        self.judge(tally);
        match &reply {
            UpstreamReply::Granted(_) => tally.count("grants"),
            UpstreamReply::Refused(_) => tally.count("refusals"),
            UpstreamReply::NoCapacity { .. } => tally.count("no capacity now"),
            UpstreamReply::Stale(_) => tally.count("stale ids"),
            UpstreamReply::Grants(all) => all
                .iter()
                .for_each(|(_, it)| tally.count(if it.is_ok() { "grants by poll" } else { "refusals by poll" })),
            _ => {}
        }
        reply
    }

    fn crash_during(&mut self, command: &UpstreamCommand, now: Millis, _: &Tally) {
        self.rig.now = now;
        self.rig.apply(&addressed(command));
        self.rig.restart();
        self.fairness = Fairness::default();
        self.is_asleep = true;
    }

    /// Only the machine's own timer lets it act.
    fn pass_to(&mut self, now: Millis, tally: &Tally) {
        self.rig.now = now;
        if !self.is_asleep && self.rig.upstream.timer().is_some_and(|due| due <= now) {
            self.advance(tally);
        } else {
            self.judge(tally);
        }
    }

    fn take_woken(&mut self) -> Vec<LeaseId> {
        self.rig.upstream.take_woken()
    }

    fn is_out_of_service(&self, command: &UpstreamCommand) -> bool {
        let UpstreamCommand::Acquire(acquire) = command else { return false };
        let Acquire { lease, account, model, sticky, avoid, patience, .. } = &**acquire;
        let (credentials, now) = (&self.rig.upstream.capacity.credentials, self.rig.now);
        let applicant = Applicant { credentials, account, model, sticky: *sticky, avoid, patience: *patience };
        let mut daily_caps = self.model.capacity.quotas().filter(|(limit, _)| limit.name == "rpd");
        let is_spent = daily_caps.any(|(limit, quota)| self.model.used(limit, "", model, now) >= quota.max);
        let is_paused = self.rig.upstream.health.candidates(&applicant, now).usable.is_empty();
        *patience == Patience::Queue && !self.model.jobs.contains_key(lease) && (is_spent || is_paused)
    }
}
