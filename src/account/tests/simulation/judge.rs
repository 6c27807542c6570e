//! Holds each answer of the real account against the model, and moves the model on.

use super::model::*;
use super::rules::*;
use crate::account::Account;
use crate::account::records::lease::State;
use crate::account::tests::*;
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Judge {
    pub model: Model,
    seen: BTreeSet<LeaseId>,
    admitted: BTreeSet<LeaseId>,
    /// A restarted account may turn away any id up to this time.
    floor: Millis,
}

#[track_caller]
pub fn expect(reply: &Reply, code: Code) {
    assert!(matches!(reply, Reply::Refused(refusal) if refusal.code == code), "not {code:?}: {reply:?}");
}

impl Judge {
    pub fn new(scale: u64, anchor: Millis) -> Self {
        Self { model: Model::new(scale, anchor), ..Self::default() }
    }

    pub fn restarted(&mut self) {
        self.floor = self.seen.last().map_or(Millis::ZERO, |id| id.time());
        self.model.is_waking = true;
    }

    /// `lag` is how far the wall clock has stepped back behind `now`, the account's own.
    pub fn step(&mut self, command: &Command, Answer { reply, quota_status, .. }: &Answer, now: Millis, lag: Millis) {
        self.model.advance(now);
        match command {
            Command::Admit(admit) => self.admit(admit, reply, lag),
            Command::Wait { lease } => self.wait(*lease, reply),
            Command::Renew { lease, dispatch } => {
                self.model.job(*lease).into_iter().for_each(|job| job.dispatch = job.dispatch.max(*dispatch));
                self.renew(*lease, reply)
            }
            Command::Move { lease, demand, is_unsent } => self.fall_back(*lease, demand, *is_unsent, reply),
            Command::Settle { lease, outcome, keep, .. } => {
                self.settle(*lease, *outcome);
                keep.iter().for_each(|keep| self.model.keep(*lease, keep));
            }
            Command::Socket { lease, event } => self.socket(*lease, event, reply),
            Command::Admin(admin) => self.admin(admin, reply),
            other => panic!("{other:?} is not modelled"),
        }
        self.model.included.lapse_freed();
        self.model.offer();
        if let (Command::Admit(admit), Some(quota_status)) = (command, quota_status) {
            let (model, plan) = (&self.model, self.model.plan());
            let shown = |(limit, whose): &(&Limit, String)| {
                let size = plan.size(limit).filter(|_| limit.unit != Unit::Usd && limit.name != QUOTA.name)?;
                Some((limit.name, size.saturating_sub(model.used(limit, whose, now))))
            };
            let real: Vec<_> = quota_status.gauges.iter().map(|gauge| (gauge.name.as_str(), gauge.remaining)).collect();
            let counts = self.counts(&admit.caller.id(), &admit.demand);
            assert_eq!(real, counts.iter().filter_map(shown).collect::<Vec<_>>());
            assert_eq!(quota_status.tier, Some(plan.is_paid.into()));
        }
    }

    pub(super) fn counts(&self, key: &str, demand: &Demand) -> Vec<(&'static Limit, String)> {
        let (own, in_force) = (self.model.own_plan(), self.model.plan());
        let plan = |limit: &Limit| if limit.name == QUOTA.name { own } else { in_force };
        let applies =
            |limit: &&Limit| demand.limits.iter().any(|name| name == limit.name) && plan(limit).size(limit).is_some();
        let whose = |limit: &Limit| match limit.by {
            "key" => key.into(),
            "model" => demand.model.clone(),
            "user" => demand.user.clone(),
            _ => String::new(),
        };
        LIMITS.iter().filter(applies).map(|limit| (limit, whose(limit))).collect()
    }

    fn admit(&mut self, admit: &Admit, reply: &Reply, lag: Millis) {
        let (id, now) = (admit.lease, self.model.now);
        if !self.model.keys.contains(&admit.caller.id()) {
            return expect(reply, Code::InvalidApiKey);
        }
        if let Some(job) = self.model.holding().find(|job| job.id == id) {
            let expected = (matches!(job.phase, Phase::Queued | Phase::Offered), job.session.is_some(), true);
            let Reply::Admitted(grant) = reply else { panic!("a repeat got {reply:?}") };
            return assert_eq!((grant.queued, grant.session.is_some(), grant.near_limit), expected);
        }
        let is_doubtful = !self.seen.insert(id) || id.time() <= self.floor || id.time().0.abs_diff(now.0) >= 30_000;
        if let Reply::Stale(_) = reply {
            return assert!(is_doubtful, "a fresh id was called stale");
        }
        assert!(!self.admitted.contains(&id), "an ended lease was judged again");
        if let Some(request) = admit.idempotency.as_ref().filter(|_| !self.model.suspended)
            && self.model.check_repeat(request, reply)
        {
            return;
        }

        let Demand { model, input, output, pool, .. } = admit.demand.clone();
        let session = admit.session.as_ref().map(|_| Live::default());
        let (hold, expires) = match session {
            Some(_) => (SESSION_LENGTH.ceil_seconds() as i64 * PER_SECOND, now + TOKEN_TTL),
            None => (cost(&model, usage(input.0, output.0)), now + LIFETIME),
        };
        let (key, tokens, request) = (admit.caller.id(), input.0 + output.0, admit.idempotency.clone());
        let (phase, joined, counts) = (Phase::Running, now, self.counts(&key, &admit.demand));
        let job = Job {
            id,
            key,
            model,
            request,
            phase,
            pool,
            joined,
            expires,
            tokens,
            hold,
            carried: 0,
            counts,
            session,
            dispatch: None,
            is_pinned: false,
        };
        let (job, reserved) = self.fitted(job, &admit.demand);
        if let Some(code) = self.hard_refusal(&job) {
            return expect(reply, code);
        }
        if let Reply::Admitted(grant) = reply {
            assert_eq!(grant.output, admit.demand.least_output.map(|_| Tokens(reserved.0) - input));
        }
        self.admit_if_it_fits(job, reserved, reply, lag);
    }

    /// The job as it must fit, and the tokens and money that it then reserves. It counts down until they are covered.
    fn fitted(&self, mut job: Job, demand: &Demand) -> (Job, (u64, i64)) {
        let Some(Tokens(least)) = demand.least_output else {
            let reserved = (job.tokens, job.hold);
            return (job, reserved);
        };
        let (model, input) = (&self.model, demand.input.0);
        let hold = |output| cost(&demand.model, usage(input, output));
        let most_within = |money: i64| (least..=demand.output.0).rev().find(|it| hold(*it) <= money).unwrap_or(least);
        let free = model.balance() - model.held();
        let in_dollars = self.refusing(&job).filter(|(limit, ..)| limit.unit as usize == 2);
        let left = in_dollars.map(|(limit, whose, _, size)| size as i64 - model.used(limit, whose, model.now) as i64);
        let output = most_within(left.fold(free, i64::min));
        (job.tokens, job.hold) = (input + most_within(free), hold(least));
        (job, (input + output, hold(output)))
    }

    pub(super) fn refusing<'a>(&'a self, job: &'a Job) -> impl Iterator<Item = (&'a Limit, &'a str, u64, u64)> {
        let (plan, amounts) = (self.model.plan(), [1, job.tokens, job.hold as u64]);
        let refusing = job.counts.iter().filter(|(limit, _)| limit.name != QUOTA.name);
        refusing.map(move |(limit, whose)| (*limit, &**whose, amounts[limit.unit as usize], plan.size(limit).unwrap()))
    }

    /// One that no wait would cure.
    fn hard_refusal(&self, job: &Job) -> Option<Code> {
        let model = &self.model;
        let sessions: Vec<_> = model.holding().filter(|other| other.session.is_some()).collect();
        let is_crowded = sessions.len() >= SESSIONS_PER_ACCOUNT || sessions.iter().any(|other| other.key == job.key);
        let causes = [
            (model.suspended, Code::AccountSuspended),
            (job.pool.as_ref().is_some_and(|pool| model.plan().slots(pool).count == 0), Code::NotInPlan),
            (self.refusing(job).any(|(.., amount, size)| amount > size), Code::RequestTooLarge),
            (model.balance() - model.held() < job.hold, Code::InsufficientBalance),
            (job.session.is_some() && is_crowded, Code::TooManySessions),
        ];
        causes.into_iter().find(|(applies, _)| *applies).map(|(_, code)| code)
    }

    fn admit_if_it_fits(&mut self, mut job: Job, reserved: (u64, i64), reply: &Reply, lag: Millis) {
        let (model, now) = (&self.model, self.model.now);
        let fits =
            |at| self.refusing(&job).all(|(limit, whose, more, size)| model.used(limit, whose, at) + more <= size);
        let (mut must_queue, mut full) = (false, None);
        if let Some(slots) = job.pool.as_ref().map(|pool| model.plan().slots(pool)) {
            let (active, waiting) = model.crowd(slots);
            let code = if slots.queue == 0 { Code::ConcurrentLimitExceeded } else { Code::QueueFull };
            must_queue = active >= slots.count;
            full = (must_queue && waiting.len() >= slots.queue).then_some(code);
        }
        if let Reply::Refused(refusal) = reply {
            let retry = now + refusal.wait.unwrap() - lag;
            assert!(fits(retry), "the wait is too short");
            return match refusal.code {
                Code::RateLimitExceeded => assert!(retry > now && !fits(retry - Millis(1)), "the wait is too long"),
                code => assert_eq!(Some(code), full),
            };
        }
        assert!(fits(now) && full.is_none(), "admitted past a limit");
        assert!(matches!(reply, Reply::Admitted(grant) if grant.queued == must_queue), "{reply:?}");
        job.phase = if must_queue { Phase::Queued } else { Phase::Running };
        (job.tokens, job.hold) = reserved;
        self.model.count(&job, [1, job.tokens, job.hold as u64], false);
        self.admitted.insert(job.id);
        self.model.jobs.push(job);
    }

    fn wait(&mut self, id: LeaseId, reply: &Reply) {
        let (model, is_waiting) = (&mut self.model, |job: &Job| matches!(job.phase, Phase::Queued | Phase::Offered));
        let Some(job) = model.job(id).cloned().filter(is_waiting) else { return self.renew(id, reply) };
        let left = job.joined + MAX_WAIT - model.now;
        let causes = [
            (!model.keys.contains(&job.key), Code::InvalidApiKey),
            (model.suspended, Code::AccountSuspended),
            (model.plan().slots(job.pool.as_ref().unwrap()).count == 0, Code::NotInPlan),
            (job.phase == Phase::Queued && left.is_zero(), Code::QueueTimeout),
        ];
        if let Some((_, code)) = causes.into_iter().find(|(applies, _)| *applies) {
            expect(reply, code);
            model.release(id);
        } else if job.phase == Phase::Queued {
            assert!(matches!(reply, Reply::Waiting(span) if *span == left.min(seconds(10))), "{reply:?}");
            self.renew(id, &Reply::Done);
        } else {
            self.renew(id, reply);
        }
    }

    fn renew(&mut self, id: LeaseId, reply: &Reply) {
        let now = self.model.now;
        let Some(job) = self.model.job(id) else { return assert!(matches!(reply, Reply::Gone)) };
        assert!(matches!((job.phase == Phase::Lapsed, reply), (true, Reply::Gone) | (false, Reply::Done)), "{reply:?}");
        match job.phase {
            Phase::Held(_) => {}
            Phase::Lapsed => job.expires = now + Millis::HOUR,
            Phase::Offered => (job.phase, job.expires) = (Phase::Running, now + LIFETIME),
            Phase::Queued | Phase::Running => job.expires = now + LIFETIME,
        }
    }

    fn settle(&mut self, id: LeaseId, outcome: Outcome) {
        self.seen.insert(id);
        let (now, model) = (self.model.now, &mut self.model);
        let Some(job) = model.job(id).filter(|job| !matches!(job.phase, Phase::Held(_))) else {
            return model.complete(id, outcome);
        };
        match outcome {
            Outcome::Left => {
                // A client that has used its token is told why the session never began.
                if job.session.as_ref().is_some_and(|live| live.attempt.is_some()) {
                    model.endings.insert(id, Reason::NoCapacity);
                }
                model.release(id)
            }
            Outcome::Failed(usage) => model.charge(id, usage, 0),
            Outcome::Held(bill, span) if job.phase != Phase::Lapsed => {
                job.hold = job.hold.max(bill.cost.map_or(0, |cost| cost.0));
                (job.phase, job.expires) = (Phase::Held(bill), now + span);
                model.succeed(id);
            }
            Outcome::Done(bill) | Outcome::Held(bill, _) => {
                model.succeed(id);
                model.bill(id, bill);
            }
        }
    }

    fn socket(&mut self, id: LeaseId, event: &SocketEvent, reply: &Reply) {
        let (now, model) = (self.model.now, &mut self.model);
        if let Some(job) = model.job(id) {
            let live = job.session.as_mut().unwrap();
            match *event {
                SocketEvent::Connect { attempt } if *live.attempt.get_or_insert(attempt) != attempt => {
                    return expect(reply, Code::InvalidApiKey);
                }
                SocketEvent::Opened if live.connected.is_some() => return,
                SocketEvent::Opened => (live.connected, live.last_frame) = (Some(now), now),
                SocketEvent::Watch { quiet_for, .. } => live.last_frame = live.last_frame.max(now - quiet_for),
                SocketEvent::Connect { .. } | SocketEvent::Used(_) | SocketEvent::Closed(_) => {}
            }
            job.expires = now + LIFETIME;
            let (end, last_frame) = (live.connected.map(|start| start + SESSION_LENGTH), live.last_frame);
            match (event, end) {
                (SocketEvent::Closed(reason), _) => model.end_session(id, *reason, now),
                (SocketEvent::Watch { .. }, Some(end)) if end <= now.min(last_frame + IDLE_TIMEOUT) => {
                    model.end_session(id, Reason::MaxDuration, end)
                }
                (SocketEvent::Watch { .. }, Some(_)) if last_frame + IDLE_TIMEOUT <= now => {
                    model.end_session(id, Reason::IdleTimeout, last_frame)
                }
                _ => return assert!(!matches!(reply, Reply::Ended(_) | Reply::Refused(_)), "{reply:?}"),
            }
        }
        let reason = model.endings.get(&id).unwrap_or(&Reason::Deleted);
        assert!(matches!(reply, Reply::Ended(own) if own == reason), "not {reason:?}: {reply:?}");
    }

    fn end_sessions(&mut self, reason: Reason, is_hit: impl Fn(&Job) -> bool) {
        for id in self.model.jobs.iter().filter(|job| is_hit(job)).map(|job| job.id).collect::<BTreeSet<_>>() {
            self.model.end_session(id, reason, self.model.now);
        }
    }

    fn admin(&mut self, admin: &Admin, reply: &Reply) {
        let model = &mut self.model;
        match admin {
            Admin::AddKey { hash, .. } if matches!(reply, Reply::Data(_)) => _ = model.keys.insert(hash.id()),
            Admin::AddKey { .. } => expect(reply, Code::Conflict),
            Admin::RevokeKey { id } => {
                model.keys.remove(id);
                self.end_sessions(Reason::KeyRevoked, |job| job.key == *id);
            }
            Admin::Configure { changes } => {
                model.suspended = changes["suspended"] == true;
                model.review_month();
                self.end_sessions(Reason::AccountSuspended, |_| changes["suspended"] == true);
            }
            Admin::Sessions(SessionCall::End(id)) => model.end_session(*id, Reason::Deleted, model.now),
            Admin::Credit { fields } => {
                let text = |name: &str| fields[name].as_str().unwrap().to_string();
                let credit = (text("kind"), (fields["amount_usd"].as_f64().unwrap() * 1e6).round() as i64);
                match model.credits.get(&text("id")) {
                    Some(earlier) if *earlier == credit => assert_eq!(data(reply.clone())["applied"], false),
                    Some(_) => expect(reply, Code::Conflict),
                    None if credit.0 == "refund" && credit.1 > model.purchased => expect(reply, Code::SchemaMismatch),
                    None => model.credit(text("id"), credit),
                }
            }
            Admin::SettleJob { lease, fields } => match model.job(*lease).map(|job| job.phase) {
                None | Some(Phase::Queued | Phase::Offered) => {}
                Some(_) if fields["outcome"] == "failed" => model.fail(*lease),
                Some(Phase::Held(bill)) => model.bill(*lease, bill),
                Some(_) => model.settle_early(*lease),
            },
            other => panic!("{other:?} is not modelled"),
        }
    }

    /// The books and every lease.
    pub fn compare(&self, account: &Account) {
        let (model, books) = (&self.model, account.books());
        let money = (books.balance.0, books.purchased.0, account.leases.held().0);
        assert_eq!(money, (model.balance(), model.purchased, model.held()));
        assert_eq!(books.grants.iter().map(|it| it.left.0).sum::<i64>(), model.included.left(), "the month's credit");
        assert_eq!(account.leases.count(), model.jobs.len());
        for job in &model.jobs {
            let lease = account.leases.get(job.id).unwrap();
            let phase = match lease.state {
                State::Queued(_) => Phase::Queued,
                State::Offered => Phase::Offered,
                State::Running => Phase::Running,
                State::Held(bill) => Phase::Held(bill),
                State::Lapsed => Phase::Lapsed,
            };
            assert_eq!((phase, lease.expires), (job.phase, job.expires));
        }
        let is_timed = |job: &&Job| job.session.is_some() || matches!(job.phase, Phase::Queued | Phase::Held(_));
        let due = model.holding().filter(is_timed).map(|job| job.expires).min();
        assert!(account.alarm().is_some() == due.is_some() && account.alarm() <= due, "the alarm is wrong");
    }
}
