//! Moving a lease to its model's fallback.

use super::admit::{amounts, check_size, over_limit};
use super::rules::{Rule, Subkey, named, rules};
use crate::account::records::lease::State;
use crate::account::state::{Account, Step, Stop};
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::policy::limit::Count;
use crate::protocol::command::Demand;
use crate::protocol::verdict::Reply;
use crate::window::counters::Reservation;

impl Account {
    /// Moves a running job to another model, if that model's pool, limits and price let it start at once.
    /// The request is still counted and charged once.
    pub(in crate::account) fn move_lease(&mut self, id: LeaseId, demand: &Demand, is_unsent: bool) -> Step {
        let result = self.try_to_move(id, demand, is_unsent);
        if is_unsent && matches!(result, Err(Stop::Refused(_))) {
            self.leases.update(id, |lease| lease.is_pinned = true);
        }
        result
    }

    fn try_to_move(&mut self, id: LeaseId, demand: &Demand, is_unsent: bool) -> Step {
        let Some(mut lease) = self.leases.get(id).filter(|lease| lease.state == State::Running).cloned() else {
            return Ok(Reply::Gone);
        };
        if lease.model == demand.model || lease.shadow {
            return Ok(Reply::Done);
        }
        if lease.is_pinned && is_unsent {
            return Err(Refusal::new(Code::Conflict, "This request has been refused its fallback.").into());
        }
        let policy = self.policy.clone();
        let settings = self.settings_under(lease.claim.as_deref())?;
        let caller = self.caller_by_id(&lease.key)?;
        let effective = self.effective_plan(&policy, &settings)?;
        let slots_of = |pool: &Option<String>| effective.slots(pool.as_deref()?).map(|slots| &slots.pool.name);
        if slots_of(&lease.pool) != slots_of(&demand.pool) {
            self.check_free_slot(&effective, demand.pool.as_deref())?;
        }
        let part = Subkey { model: &demand.model, user: &demand.user };
        let rules = rules(&effective, named(&policy, &demand.limits), &caller, part);
        let amounts = amounts(demand, &effective, &rules);
        check_size(amounts, demand, &effective, &rules)?;
        self.check_balance(&lease, amounts.money)?;
        let covers = |reservation: &Reservation, rule: &Rule| {
            reservation.counter == rule.counter
                && (reservation.amount >= amounts.of(reservation.count) || !rule.refuses())
        };
        let wanting: Vec<&Rule> =
            rules.iter().filter(|rule| !lease.reservations.iter().any(|c| covers(c, rule))).collect();
        for rule in wanting.iter().filter(|rule| rule.refuses()) {
            let mut trial = self.counter(rule)?.clone();
            if let Some(reservation) = lease.reservations.iter().find(|reservation| reservation.counter == rule.counter)
            {
                trial.give_back(reservation.at, reservation.amount);
            }
            let wait = trial.falls_to(rule.quota.room_level(amounts.of(rule.limit.count))) - self.now();
            if !wait.is_zero() {
                return Err(over_limit(rule, &demand.model, wait).into());
            }
        }

        for mut reservation in std::mem::take(&mut lease.reservations) {
            if rules.iter().any(|rule| covers(&reservation, rule)) {
                lease.reservations.push(reservation);
            } else if is_unsent || reservation.count != Count::Requests {
                self.counters.adjust(&self.records, &mut reservation, 0)?;
            }
        }
        for rule in wanting {
            lease.reservations.push(self.reserve_in(rule, amounts)?);
        }
        lease.model = demand.model.clone();
        lease.price = demand.price;
        lease.pool = demand.pool.clone();
        lease.tokens = amounts.tokens;
        lease.hold = amounts.money;
        lease.since = self.now();
        // What it no longer holds lapses, and must not come back if the hold grows again.
        lease.carried = lease.carried.min(lease.hold);
        self.leases.update(id, |old| *old = lease);
        Ok(Reply::Done)
    }
}
