//! A real upstream, watched by the model after every step.

use super::fairness::Fairness;
use super::model::{Model, Waiter};
use super::*;
use crate::upstream::lease::Phase;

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

pub const KINDS: [Kind; 8] = [
    fair("slots = 2", Measure::Time),
    fair("slots = 3\nsecrets = [\"A\", \"B\"]\nshared = true\nlimits = { model_rps = 999 }", Measure::Time),
    fair("slots = 2\nqueue = 25\nlimits = { tps = 99_999 }", Measure::Tokens),
    fair("limits = { rpm = 70 }", Measure::Requests),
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
    pub is_asleep: bool,
    advanced_at: Millis,
}

impl Provider {
    pub fn new(kind: Kind) -> Self {
        let rig = Rig::new(kind.capacity);
        let model = Model::new(rig.policy.upstream("gpu").unwrap().capacity.clone());
        Self { kind, model, rig, fairness: Fairness::default(), is_asleep: false, advanced_at: START }
    }

    /// Only the machine's own timer lets it act.
    pub fn pass_to(&mut self, now: Millis, tally: &Tally) {
        self.rig.now = now;
        if !self.is_asleep && self.rig.upstream.timer().is_some_and(|due| due <= now) {
            self.advance(tally);
        } else {
            self.judge(tally);
        }
    }

    pub fn take_woken(&mut self) -> Vec<LeaseId> {
        self.rig.upstream.take_woken()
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

    pub fn ask(&mut self, command: &UpstreamCommand, tally: &Tally) -> UpstreamReply {
        // Apart from the command, so that the model sees an offer that the command then ends.
        if self.is_asleep || self.advanced_at < self.rig.now {
            self.advance(tally);
        }
        let reply = self.rig.upstream.apply(command, self.rig.now).unwrap();
        self.rig.commit();
        self.model.follow(command, &reply, self.rig.now);
        self.judge(tally);
        reply
    }

    pub fn crash_during(&mut self, command: &UpstreamCommand) -> Option<Answer> {
        self.rig.apply(command);
        self.rig.restart();
        self.fairness = Fairness::default();
        self.is_asleep = true;
        None
    }

    fn judge(&mut self, tally: &Tally) {
        if self.is_asleep {
            return;
        }
        let (upstream, now) = (&self.rig.upstream, self.rig.now);
        let (mut waiters, mut holders) = (Vec::new(), Vec::new());
        for (id, lease) in upstream.leases.ids().into_iter().map(|id| (id, upstream.leases.get(id).unwrap())) {
            match lease.state {
                Phase::Queued { ticket, deadline } => {
                    assert!(deadline > now, "a waiter was kept past its time");
                    let applicant = lease.request.applicant(&upstream.capacity.credentials, Patience::Queue);
                    let usable = upstream.health.candidates(&applicant, now).usable;
                    if !usable.is_empty() && !upstream.silent_edges.contains(&lease.edge.unwrap()) {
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
        assert!(self.rig.report("/limits").as_object().unwrap().values().all(|limit| limit["used"] == 0));
        assert!(self.rig.upstream.queue.shares().all(|(_, share, _)| share.is_idle() && share.expected == 0));
        self.rig.pass(Millis::HOUR);
        assert_eq!(self.rig.report("/accounts"), json!([]));
        assert!(self.rig.upstream.silent_edges.is_empty() && self.rig.upstream.timer().is_none());
        self.rig.restart();
        assert_eq!(self.rig.upstream.leases.count(), 0);
    }
}
