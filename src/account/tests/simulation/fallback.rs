//! Judges a job's move to another model.

use super::judge::{Judge, expect};
use super::model::{Job, Phase};
use super::rules::*;
use crate::account::tests::*;

impl Judge {
    pub(super) fn fall_back(&mut self, id: LeaseId, demand: &Demand, is_unsent: bool, reply: &Reply) {
        let Some(old) = self.model.job(id).filter(|job| job.phase == Phase::Running).cloned() else {
            return assert!(matches!(reply, Reply::Gone), "{reply:?}");
        };
        if old.model == demand.model {
            return assert!(matches!(reply, Reply::Done), "a repeat got {reply:?}");
        }
        let hold = cost(&demand.model, usage(demand.input.0, demand.output.0));
        let job = Job {
            model: demand.model.clone(),
            pool: demand.pool.clone(),
            tokens: demand.input.0 + demand.output.0,
            hold,
            carried: old.carried.min(hold),
            counts: self.counts(&old.key, demand),
            ..old.clone()
        };
        let refusal = if old.is_pinned && is_unsent { Some(Code::Conflict) } else { self.refusal_to_move(&old, &job) };
        if let Some(code) = refusal {
            self.model.job(id).unwrap().is_pinned |= is_unsent;
            self.model.events.push("fallbacks refused");
            return expect(reply, code);
        }
        assert!(matches!(reply, Reply::Done), "{reply:?}");
        self.model.events.push("fallbacks");
        self.model.count_again(&old, &job, is_unsent);
        self.model.included.freed += old.carried - job.carried;
        *self.model.job(id).unwrap() = job;
    }

    /// It must start at once, and what it has reserved already is not in its own way.
    fn refusal_to_move(&self, old: &Job, job: &Job) -> Option<Code> {
        let (model, plan) = (&self.model, self.model.plan());
        let slots = |job: &Job| job.pool.as_ref().map(|pool| plan.slots(pool));
        let new_slots = slots(job).filter(|new| slots(old).is_none_or(|old| old.name != new.name));
        let is_over = |(limit, whose, amount, size): (&Limit, &str, u64, u64)| {
            amount > model.share(job.id, limit, whose) && model.used_by_others(job.id, limit, whose) + amount > size
        };
        let causes = [
            (!model.keys.contains(&job.key), Code::InvalidApiKey),
            (new_slots.is_some_and(|slots| slots.count == 0), Code::NotInPlan),
            (new_slots.is_some_and(|slots| model.crowd(slots).0 >= slots.count), Code::ConcurrentLimitExceeded),
            (self.refusing(job).any(|(.., amount, size)| amount > size), Code::RequestTooLarge),
            (model.balance() - model.held() + old.hold < job.hold, Code::InsufficientBalance),
            (self.refusing(job).any(is_over), Code::RateLimitExceeded),
        ];
        causes.into_iter().find(|(applies, _)| *applies).map(|(_, code)| code)
    }
}
