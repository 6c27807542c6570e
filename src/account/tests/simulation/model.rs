//! The reference: an account that keeps everything that ever happened in plain lists, and counts by going through them.

use super::idempotency::Success;
use super::included::Included;
use super::rules::*;
use crate::account::tests::*;
use std::collections::{BTreeMap, BTreeSet};

pub const LIFETIME: Millis = Millis::seconds(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Queued,
    Offered,
    Running,
    Held(Bill),
    Lapsed,
}

#[derive(Clone, Default)]
pub struct Live {
    pub attempt: Option<LeaseId>,
    pub connected: Option<Millis>,
    pub last_frame: Millis,
}

#[derive(Clone)]
pub struct Job {
    pub id: LeaseId,
    pub key: String,
    pub model: String,
    pub request: Option<Idempotency>,
    pub phase: Phase,
    pub pool: Option<String>,
    pub joined: Millis,
    pub expires: Millis,
    pub tokens: u64,
    pub hold: i64,
    /// What it keeps of the credit of a month that is over.
    pub carried: i64,
    /// Each limit that it counts in, and whose count that is.
    pub counts: Vec<(&'static Limit, String)>,
    pub session: Option<Live>,
    pub dispatch: Option<Dispatch>,
    /// It has been refused its fallback before it was sent.
    pub is_pinned: bool,
}

impl Job {
    fn cost(&self, bill: Bill) -> i64 {
        bill.cost.map_or(cost(&self.model, bill.usage), |cost| cost.0)
    }
}

/// Who took how much, and when. What a job leaves behind when it moves is nobody's.
type Taking = (Option<LeaseId>, Millis, u64);

#[derive(Default)]
pub struct Model {
    pub now: Millis,
    pub scale: u64,
    pub suspended: bool,
    pub keys: BTreeSet<String>,
    /// In order of arrival.
    pub jobs: Vec<Job>,
    /// By limit, and whose count it is.
    taken: BTreeMap<&'static str, BTreeMap<String, Vec<Taking>>>,
    pub credits: BTreeMap<String, (String, i64)>,
    granted: i64,
    /// Less refunds.
    pub purchased: i64,
    pub charged: i64,
    /// Requests that were served or failed, as opposed to refused or withdrawn.
    pub booked: u64,
    /// Jobs that the origin called done before their reply was reported, with when that is forgotten.
    pub settled_early: BTreeMap<LeaseId, (Job, Millis)>,
    pub endings: BTreeMap<LeaseId, Reason>,
    /// When billing months begin.
    pub turns: Vec<Millis>,
    pub included: Included,
    /// The account has been opened, perhaps under a new policy, and has had no command yet.
    pub is_waking: bool,
    pub successes: Vec<Success>,
    /// What has happened that no answer shows, for the tally.
    pub events: Vec<&'static str>,
}

impl Model {
    /// `anchor` is on the first of January.
    pub fn new(scale: u64, anchor: Millis) -> Self {
        let turns = vec![anchor, anchor + Millis::DAY.times(31)];
        let mut model = Self { now: START, scale, keys: [key(0).id()].into(), turns, ..Self::default() };
        model.review_month();
        model
    }

    pub fn credit(&mut self, id: String, (kind, amount): (String, i64)) {
        match &*kind {
            "grant" => self.granted += amount,
            "purchase" => self.purchased += amount,
            _ => self.purchased -= amount,
        }
        self.credits.insert(id, (kind, amount));
        self.review_month();
    }

    pub fn balance(&self) -> i64 {
        GRANT + self.granted + self.purchased + self.included.received - self.charged
    }

    pub fn holding(&self) -> impl Iterator<Item = &Job> {
        self.jobs.iter().filter(|job| job.phase != Phase::Lapsed)
    }

    pub fn held(&self) -> i64 {
        self.holding().map(|job| job.hold).sum()
    }

    /// The plan that purchases have reached.
    pub fn own_plan(&self) -> Plan {
        Plan { is_paid: self.purchased >= PAID_FROM, scale: self.scale }
    }

    pub fn plan(&self) -> Plan {
        let own = self.own_plan();
        Plan { is_paid: own.size(QUOTA).is_some_and(|quota| self.used(QUOTA, "", self.now) < quota), ..own }
    }

    fn takings(&self, limit: &Limit, whose: &str) -> impl Iterator<Item = &Taking> {
        self.taken.get(limit.name).and_then(|counts| counts.get(whose)).map_or(&[][..], Vec::as_slice).iter()
    }

    fn takings_mut(&mut self, limit: &Limit, whose: &str) -> &mut Vec<Taking> {
        self.taken.entry(limit.name).or_default().entry(whose.into()).or_default()
    }

    pub fn used(&self, limit: &Limit, whose: &str, at: Millis) -> u64 {
        limit.kind.used(self.takings(limit, whose).map(|(_, at, amount)| (*at, *amount)), at, &self.turns)
    }

    pub fn used_by_others(&self, id: LeaseId, limit: &Limit, whose: &str) -> u64 {
        let others = self.takings(limit, whose).filter(|entry| entry.0 != Some(id));
        limit.kind.used(others.map(|(_, at, amount)| (*at, *amount)), self.now, &self.turns)
    }

    /// All that one job has taken, however long ago.
    pub fn share(&self, id: LeaseId, limit: &Limit, whose: &str) -> u64 {
        self.takings(limit, whose).filter(|entry| entry.0 == Some(id)).map(|entry| entry.2).sum()
    }

    /// The jobs that have one of these slots, and those that wait for one.
    pub fn crowd(&self, slots: Slots) -> (usize, Vec<LeaseId>) {
        let plan = self.plan();
        let shares = |job: &&Job| job.pool.as_ref().is_some_and(|pool| plan.slots(pool).name == slots.name);
        let (waiting, active): (Vec<_>, Vec<_>) =
            self.holding().filter(shares).partition(|job| job.phase == Phase::Queued);
        (active.len(), waiting.iter().map(|job| job.id).collect())
    }

    pub fn job(&mut self, id: LeaseId) -> Option<&mut Job> {
        self.jobs.iter_mut().find(|job| job.id == id)
    }

    pub fn remove(&mut self, id: LeaseId) -> Job {
        let job = self.jobs.remove(self.jobs.iter().position(|job| job.id == id).unwrap());
        self.included.freed += job.carried;
        job
    }

    /// Makes the job count for so many requests, tokens and micro-dollars. More is taken now; less is struck out.
    pub fn count(&mut self, job: &Job, amounts: [u64; 3], is_settled: bool) {
        for (limit, whose) in job.counts.iter().filter(|(limit, _)| is_settled || limit.name != QUOTA.name) {
            self.take(job.id, limit, whose, amounts[limit.unit as usize]);
        }
    }

    fn take(&mut self, id: LeaseId, limit: &Limit, whose: &str, amount: u64) {
        let (now, so_far) = (self.now, self.share(id, limit, whose));
        let taken = self.takings_mut(limit, whose);
        if amount > so_far {
            taken.push((Some(id), now, amount - so_far));
        } else if let Some(entry) = taken.iter_mut().find(|entry| entry.0 == Some(id) && entry.2 > 0) {
            entry.2 -= so_far - amount;
        }
    }

    /// A job that moves keeps each reservation that is large enough. An attempt that was sent still counts.
    pub fn count_again(&mut self, old: &Job, job: &Job, is_unsent: bool) {
        for (limit, whose) in &old.counts {
            if job.counts.iter().any(|count| count.0.name == limit.name && count.1 == *whose) {
                continue;
            }
            if limit.unit == Unit::Requests && !is_unsent {
                let own = self.takings_mut(limit, whose).iter_mut().filter(|entry| entry.0 == Some(job.id));
                own.for_each(|entry| entry.0 = None);
            }
            self.take(job.id, limit, whose, 0);
        }
        for (limit, whose) in job.counts.iter().filter(|(limit, _)| limit.name != QUOTA.name) {
            let amount = [1, job.tokens, job.hold as u64][limit.unit as usize];
            if amount > self.share(job.id, limit, whose) {
                self.take(job.id, limit, whose, 0);
                self.take(job.id, limit, whose, amount);
            }
        }
    }

    pub fn release(&mut self, id: LeaseId) {
        let job = self.remove(id);
        self.count(&job, [0; 3], true);
    }

    pub fn charge(&mut self, id: LeaseId, usage: Usage, cost: i64) {
        let job = self.remove(id);
        self.count(&job, [1, usage.total().0, cost as u64], true);
        self.spend(cost);
        self.booked += u64::from(job.phase != Phase::Lapsed);
    }

    pub fn bill(&mut self, id: LeaseId, bill: Bill) {
        let cost = self.job(id).unwrap().cost(bill);
        self.charge(id, bill.usage, cost);
    }

    pub fn settle_early(&mut self, id: LeaseId) {
        let job = self.job(id).unwrap().clone();
        self.settled_early.insert(id, (job, self.now + Millis::HOUR));
        self.succeed(id);
        self.bill(id, Bill::default());
    }

    /// The first report of such a job's reply replaces what it was charged.
    pub fn complete(&mut self, id: LeaseId, outcome: Outcome) {
        let Some((job, _)) = self.settled_early.remove(&id).filter(|(_, until)| self.now < *until) else { return };
        let first = job.cost(Bill::default());
        let bill = match outcome {
            Outcome::Left => return,
            Outcome::Failed(usage) => Bill { usage, cost: Some(Micros(first)) },
            Outcome::Done(bill) | Outcome::Held(bill, _) => bill,
        };
        self.count(&job, [1, bill.usage.total().0, job.cost(bill) as u64], true);
        self.spend(job.cost(bill) - first);
    }

    pub fn end_session(&mut self, id: LeaseId, reason: Reason, charged_to: Millis) {
        let Some(live) = self.job(id).and_then(|job| job.session.clone()) else { return };
        let length = live.connected.map_or(Millis::ZERO, |start| charged_to - start).min(SESSION_LENGTH);
        self.charge(id, Usage::default(), length.ceil_seconds() as i64 * PER_SECOND);
        self.endings.insert(id, reason);
    }

    pub fn advance(&mut self, now: Millis) {
        let before = std::mem::replace(&mut self.now, now);
        for turn in self.turns.iter().copied().filter(|turn| before < *turn && *turn <= now).collect::<Vec<_>>() {
            self.expire_until(turn);
            self.turn_month();
        }
        self.expire_until(now);
        if std::mem::take(&mut self.is_waking) {
            self.review_month();
        }
        self.offer();
    }

    fn expire_until(&mut self, time: Millis) {
        let due = |model: &Self| {
            model.jobs.iter().filter(|job| job.expires <= time).min_by_key(|job| (job.expires, job.id)).cloned()
        };
        while let Some(job) = due(self) {
            self.expire(job);
            self.included.lapse_freed();
        }
    }

    fn expire(&mut self, job: Job) {
        match (&job.session, job.phase) {
            (Some(live), _) => {
                let reason = match (live.connected, live.attempt) {
                    (Some(_), _) => Reason::HeartbeatTimeout,
                    (_, Some(_)) => Reason::NoCapacity,
                    _ => Reason::TokenExpired,
                };
                self.end_session(job.id, reason, job.expires - LIFETIME);
            }
            (_, Phase::Queued | Phase::Offered) => self.release(job.id),
            (_, Phase::Held(bill)) => self.bill(job.id, bill),
            (_, Phase::Lapsed) => _ = self.remove(job.id),
            (_, Phase::Running) if job.dispatch == Some(Dispatch::Waiting) => {
                self.events.push("leases that lapsed unsent");
                self.release(job.id);
            }
            (_, Phase::Running) => {
                self.charge(job.id, usage(job.tokens, 0), 0);
                self.jobs.push(Job { phase: Phase::Lapsed, expires: job.expires + Millis::HOUR, carried: 0, ..job });
            }
        }
    }

    pub fn offer(&mut self) {
        if self.jobs.iter().all(|job| job.phase != Phase::Queued) {
            return;
        }
        let (slots, deadline) = (self.plan().slots("image"), self.now + seconds(5));
        let (active, waiting) = self.crowd(slots);
        for id in waiting.into_iter().take(slots.count.saturating_sub(active)) {
            let job = self.job(id).unwrap();
            (job.phase, job.expires) = (Phase::Offered, job.expires.min(deadline));
        }
    }
}
