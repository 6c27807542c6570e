//! Slots and first-in, first-out queues.

use crate::account::records::lease::{Occupancy, State};
use crate::account::state::{Account, Step, Stop, suspended};
use crate::account::token_callers::with_claim;
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::lease::lifetime::{LEASE_LIFETIME, OFFER_LIFETIME, RENEWAL_INTERVAL};
use crate::policy::plan::effective::{EffectivePlan, Slots};
use crate::protocol::command::Dispatch;
use crate::protocol::verdict::Reply;
use crate::storage::store::Stored;
use std::collections::{BTreeMap, BTreeSet};

/// Where a new job would go.
pub enum Place {
    Slot,
    Queue,
    Full(Refusal),
}

/// The jobs of every pool that shares one set of slots.
pub struct PoolLoad<'a>(Vec<&'a Occupancy>);

impl PoolLoad<'_> {
    pub fn active(&self) -> u64 {
        self.0.iter().map(|pool| pool.running.len() as u64).sum()
    }

    pub fn queued(&self) -> u64 {
        self.0.iter().flat_map(|pool| pool.waiting.values()).map(|waiters| waiters.len() as u64).sum()
    }

    fn has_room(&self, slots: &Slots) -> bool {
        slots.count.is_none_or(|count| self.active() < count)
    }

    /// Until a slot is free for one more job behind the whole queue, if every job takes the typical time.
    fn wait(&self, slots: &Slots, now: Millis) -> Millis {
        let typical = slots.pool.typical;
        let count = slots.count.unwrap_or(1).max(1);
        let position = self.active().saturating_sub(count) + self.queued() % count;
        let position = usize::try_from(position).unwrap_or(usize::MAX - 1);
        let mut starts = BTreeSet::new();
        for pool in &self.0 {
            starts.extend(pool.running.iter().take(position + 1).copied());
        }
        let age = starts.iter().nth(position).map_or(Millis::ZERO, |(since, _)| now - *since);
        // A job that is overdue is still not about to end this instant.
        let soonest = Millis(typical.0 / 10).max(Millis::seconds(1)).min(typical);
        (typical - age).max(soonest) + typical.times(self.queued() / count)
    }
}

impl Account {
    pub(in crate::account) fn pool_load(&self, effective: &EffectivePlan, slots: &Slots) -> PoolLoad<'_> {
        let shares = |name| effective.slots(name).is_some_and(|own| own.pool.name == slots.pool.name);
        PoolLoad(self.leases.pools().filter(|(name, _)| shares(name)).map(|(_, occupancy)| occupancy).collect())
    }

    /// An error means that the plan blocks the pool.
    pub(in crate::account) fn place(&self, effective: &EffectivePlan, pool: Option<&str>) -> Result<Place, Refusal> {
        let Some(pool) = pool else { return Ok(Place::Slot) };
        let slots = open_slots(effective, pool)?;
        let load = self.pool_load(effective, &slots);
        Ok(match (load.has_room(&slots), slots.queue) {
            (true, _) => Place::Slot,
            (false, depth) if load.queued() < depth => Place::Queue,
            (false, 0) => Place::Full(self.busy(effective, &slots, Code::ConcurrentLimitExceeded, "")),
            (false, depth) => Place::Full(self.busy(
                effective,
                &slots,
                Code::QueueFull,
                &format!(", and the queue of {depth} is full"),
            )),
        })
    }

    pub(in crate::account) fn check_free_slot(
        &self,
        effective: &EffectivePlan,
        pool: Option<&str>,
    ) -> Result<(), Refusal> {
        match pool.map(|pool| open_slots(effective, pool)).transpose()? {
            Some(slots) if !self.pool_load(effective, &slots).has_room(&slots) => {
                Err(self.busy(effective, &slots, Code::ConcurrentLimitExceeded, ""))
            }
            _ => Ok(()),
        }
    }

    fn busy(&self, effective: &EffectivePlan, slots: &Slots, code: Code, more: &str) -> Refusal {
        let name = &slots.pool.name;
        let message = match slots.count.unwrap_or_default() {
            1 => format!("Your only {name} slot is busy{more}."),
            count => format!("All {count} of your {name} slots are busy{more}."),
        };
        Refusal::new(code, message).limit(name).wait(self.pool_load(effective, slots).wait(slots, self.now()))
    }

    /// Runs after every change, so no slot is ever free while someone waits for it.
    pub(in crate::account) fn offer_free_slots(&mut self) -> Stored<()> {
        let now = self.now();
        while let Some(id) = self.next_for_a_slot()? {
            self.leases.update(id, |lease| {
                lease.state = State::Offered;
                lease.since = now;
                lease.expires = lease.expires.min(now + OFFER_LIFETIME);
            });
            self.woken.push(id);
        }
        Ok(())
    }

    /// The oldest waiter whose own plan has a slot free. Those whose plan has lost their pool are woken, to be told.
    fn next_for_a_slot(&mut self) -> Stored<Option<LeaseId>> {
        let Some(settings) = self.settings.clone().filter(|_| self.leases.has_waiters()) else { return Ok(None) };
        let policy = self.policy.clone();
        let heads = self.leases.pools().flat_map(|(pool, occupancy)| {
            let heads = occupancy.waiting.iter().filter_map(|(claim, waiters)| Some((*waiters.first()?, claim)));
            heads.map(move |(head, claim)| (head, (pool.to_string(), claim.clone())))
        });
        for ((_, id), (pool, claim)) in heads.collect::<BTreeMap<_, _>>() {
            let settings = with_claim(&settings, claim.as_deref());
            let effective = self.effective_plan(&policy, &settings)?;
            match effective.slots(&pool).filter(|slots| slots.count != Some(0)) {
                Some(slots) if self.pool_load(&effective, &slots).has_room(&slots) => return Ok(Some(id)),
                Some(_) => {}
                None => {
                    let queues = self.leases.pools().filter(|(name, _)| *name == pool);
                    self.woken.extend(queues.flat_map(|(_, it)| it.waiting.get(&claim)).flatten().map(|(_, id)| *id));
                }
            }
        }
        Ok(None)
    }

    pub(in crate::account) fn wait(&mut self, id: LeaseId) -> Step {
        let reply = self.judge_waiter(id);
        if let Err(Stop::Refused(refusal)) = &reply
            && let Some(lease) = self.leases.take(id)
        {
            self.log_lease_refusal(&lease, refusal)?;
            self.release(lease)?;
        }
        reply
    }

    fn judge_waiter(&mut self, id: LeaseId) -> Step {
        let Some(lease) = self.leases.get(id) else { return Ok(Reply::Gone) };
        let state = lease.state;
        let since = lease.since;
        let key = lease.key.clone();
        let settings = self.settings_under(lease.claim.as_deref());
        let (State::Queued(_) | State::Offered, Some(pool)) = (state, lease.pool.clone()) else {
            return Ok(self.renew(id));
        };
        self.caller_by_id(&key)?;
        let policy = self.policy.clone();
        let settings = settings?;
        if settings.suspended {
            return Err(suspended().into());
        }
        let effective = self.effective_plan(&policy, &settings)?;
        let slots = open_slots(&effective, &pool)?;
        if state == State::Offered {
            return Ok(self.renew(id));
        }
        let max_wait = slots.pool.max_wait.or_else(|| policy.pool(&pool)?.max_wait);
        let left = max_wait.map_or(RENEWAL_INTERVAL, |max_wait| since + max_wait - self.now());
        if left.is_zero() {
            return Err(self.busy(&effective, &slots, Code::QueueTimeout, ", and none came free in time").into());
        }
        self.renew(id);
        Ok(Reply::Waiting(left.min(RENEWAL_INTERVAL)))
    }

    /// Only a lease's own edge extends it. Renewing an offered slot takes it.
    pub(in crate::account) fn renew(&mut self, id: LeaseId) -> Reply {
        let expires = self.now() + LEASE_LIFETIME;
        match self.leases.get(id).map(|lease| lease.state) {
            None => return Reply::Gone,
            Some(State::Lapsed) => {
                self.remember_lapsed(id);
                return Reply::Gone;
            }
            Some(State::Held(_)) => {}
            Some(State::Offered) => self.leases.update(id, |lease| {
                lease.state = State::Running;
                lease.expires = expires;
            }),
            Some(State::Queued(_) | State::Running) => self.leases.update(id, |lease| lease.expires = expires),
        }
        Reply::Done
    }

    /// Renews it too. A late copy of an earlier word changes nothing.
    pub(in crate::account) fn note_dispatch(&mut self, id: LeaseId, dispatch: Option<Dispatch>) -> Reply {
        if self.leases.get(id).is_some_and(|lease| lease.dispatch < dispatch) {
            self.leases.update(id, |lease| lease.dispatch = dispatch);
        }
        self.renew(id)
    }

    /// After a change by an admin, each waiter and session is judged again.
    pub(in crate::account) fn wake_all(&mut self) {
        let waiters = self.leases.pools().flat_map(|(_, pool)| pool.waiting.values()).flatten().map(|(_, id)| *id);
        self.woken.extend(waiters.chain(self.leases.sessions()));
    }
}

fn open_slots<'a>(effective: &EffectivePlan<'a>, pool: &str) -> Result<Slots<'a>, Refusal> {
    let open = |effective: &EffectivePlan<'a>| effective.slots(pool).filter(|slots| slots.count != Some(0));
    open(effective).ok_or_else(|| {
        let higher =
            effective.policy.ladder().filter(|plan| effective.plan.tier.is_some_and(|tier| plan.tier > Some(tier)));
        let unlocking = higher.into_iter().find(|plan| open(&EffectivePlan { plan, ..effective.clone() }).is_some());
        let remedy = unlocking.and_then(|plan| {
            Some(format!(" Deposits of ${} in all reach {}, which does.", plan.min_deposit?, plan.name))
        });
        let message =
            format!("Your plan ({}) does not include {pool}.{}", effective.plan.name, remedy.unwrap_or_default());
        Refusal::new(Code::NotInPlan, message).limit(pool)
    })
}
