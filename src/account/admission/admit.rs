//! Admission. Every rule is checked before any is spent, so a refusal spends nothing.

use super::fit::Fitted;
use super::queue::Place;
use super::rules::{Rule, Subkey, named, rules};
use crate::account::records::key::ValidKey;
use crate::account::records::lease::{Lease, State};
use crate::account::state::{Account, Step, Stop, suspended};
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use crate::lease::lifetime::LEASE_LIFETIME;
use crate::policy::limit::{Count, Scope};
use crate::policy::plan::effective::EffectivePlan;
use crate::protocol::command::{Admit, Demand};
use crate::protocol::verdict::{Grant, Reply};
use crate::storage::store::Stored;
use crate::window::amounts::{Amounts, is_near_limit};
use crate::window::counters::Reservation;

impl Account {
    pub(in crate::account) fn admit(&mut self, admit: &Admit) -> Step {
        let caller = self.authenticate(&admit.caller)?;
        let policy = self.policy.clone();
        let settings = self.settings()?;
        let effective = self.effective_plan(&policy, &settings)?;
        let weight = Some(effective.weight()).filter(|weight| *weight > 1);
        let mut grant = Grant { weight, timeout: settings.timeout, near_limit: true, ..Grant::default() };
        if let Some(lease) = self.leases.get(admit.lease).filter(|lease| lease.state != State::Lapsed) {
            let queued = matches!(lease.state, State::Queued(_) | State::Offered);
            grant.output = granted_output(lease, &admit.demand);
            return Ok(Reply::Admitted(Grant { queued, session: self.stored_session(admit.lease)?, ..grant }));
        }
        if let Err(time) = self.first_sight(admit.lease) {
            return Ok(Reply::Stale(time));
        }
        if settings.suspended {
            return Err(suspended().into());
        }
        self.check_pause(admit.fingerprint.as_ref())?;
        if let Some(kept) = self.earlier_reply(admit.idempotency.as_ref())? {
            return Ok(Reply::Replay(kept));
        }

        self.check_bounds(admit)?;

        let mut lease = self.empty_lease(admit, &caller)?;
        lease.unbilled = !effective.plan.prepaid;
        lease.claim = (!policy.issuers.is_empty()).then(|| settings.claimed_plan.clone().unwrap_or_default());
        match self.reserve(&mut lease, admit, &effective, &caller) {
            Ok(near_limit) => grant.near_limit = near_limit || lease.pool.is_some() || lease.idempotency.is_some(),
            Err(Stop::Refused(refusal)) if policy.shadow => {
                lease.shadow = true;
                grant.shadowed = Some(refusal);
            }
            Err(stop) => return Err(stop),
        }
        grant.queued = lease.state != State::Running;
        grant.output = granted_output(&lease, &admit.demand);
        grant.session = admit.session.as_ref().map(|ask| self.open_session(admit, ask, &mut lease)).transpose()?;
        self.note_model(&lease.model)?;
        let holds_money = !lease.held().is_zero();
        self.leases.insert(admit.lease, lease);
        self.save_claim(&admit.caller)?;
        debug_assert!(!holds_money || self.leases.held() <= self.books().balance, "more is held than the balance");
        Ok(Reply::Admitted(grant))
    }

    pub(in crate::account) fn first_sight(&mut self, id: LeaseId) -> Result<(), Millis> {
        self.seen.first_sight(id, self.now())?;
        self.journal.header.newest_lease = self.journal.header.newest_lease.max(id.time());
        Ok(())
    }

    fn empty_lease(&mut self, admit: &Admit, caller: &ValidKey) -> Stored<Lease> {
        Ok(Lease {
            state: State::Running,
            expires: self.now() + LEASE_LIFETIME,
            since: self.now(),
            key: caller.id.clone(),
            model: self.counted_model(&admit.demand.model)?.into(),
            price: admit.demand.price,
            tokens: Tokens::ZERO,
            hold: Micros::ZERO,
            carried: Micros::ZERO,
            reservations: Vec::new(),
            pool: None,
            upstream: None,
            idempotency: admit.idempotency.clone(),
            session: None,
            shadow: false,
            unbilled: false,
            claim: None,
            dispatch: None,
            is_pinned: false,
        })
    }

    /// Fills `lease`, or leaves it and everything else untouched. True if the next request may find little left.
    fn reserve(
        &mut self,
        lease: &mut Lease,
        admit: &Admit,
        effective: &EffectivePlan,
        caller: &ValidKey,
    ) -> Step<bool> {
        let demand = &admit.demand;
        let part = Subkey { model: &lease.model, user: &demand.user };
        let rules = rules(effective, named(effective.policy, &demand.limits), caller, part);
        let place = self.place(effective, demand.pool.as_deref())?;
        let mut amounts = amounts(demand, effective, &rules);
        if let Some(ask) = &admit.session {
            amounts.money = demand.price.of_duration(ask.duration.unwrap_or_default());
        }
        let Fitted { needed, reserved: amounts } = self.fit(lease, demand, amounts, &rules)?;
        check_size(needed, demand, effective, &rules)?;
        let mut near_limit = self.check_balance(lease, amounts.money)?;
        if let Some(ask) = &admit.session {
            self.check_balance(lease, amounts.money + Micros(ask.needs_balance.into()))?;
            self.check_session_count(effective, &caller.id)?;
        }
        let mut longest = if let Place::Full(refusal) = &place { Some(refusal.clone()) } else { None };
        for rule in &rules {
            let now = self.now();
            let amount = amounts.of(rule.limit.count);
            let counter = self.counter(rule)?;
            let wait = counter.falls_to(rule.quota.room_level(needed.of(rule.limit.count))) - now;
            if rule.refuses() && wait > longest.as_ref().and_then(|refusal| refusal.wait).unwrap_or_default() {
                longest = Some(over_limit(rule, &demand.model, wait));
            }
            let left = rule.quota.capacity.saturating_sub(counter.used()).saturating_sub(amount);
            let settling_matters = rule.limit.count != Count::Requests || !rule.refuses();
            near_limit |= settling_matters && is_near_limit(left, amount, rule.quota.capacity);
        }
        if let Some(refusal) = longest {
            return Err(refusal.into());
        }
        self.count_new_users(&rules)?;

        for rule in &rules {
            lease.reservations.push(self.reserve_in(rule, amounts)?);
        }
        lease.tokens = amounts.tokens;
        lease.hold = amounts.money;
        lease.pool = demand.pool.clone();
        if matches!(place, Place::Queue) {
            self.books_mut().tickets += 1;
            lease.state = State::Queued(self.books().tickets);
        }
        Ok(near_limit)
    }

    pub(super) fn reserve_in(&mut self, rule: &Rule, amounts: Amounts) -> Stored<Reservation> {
        let count = rule.limit.count;
        let amount = if rule.refuses() { amounts.of(count) } else { 0 };
        let reservation = self.counters.reserve(&self.records, &rule.counter, count, rule.shape(), amount)?;
        debug_assert!(amount == 0 || self.counter(rule)?.used() <= rule.quota.capacity, "a limit was passed");
        Ok(reservation)
    }

    /// For a hold that takes the place of the lease's own. True if little would be left.
    pub(super) fn check_balance(&self, lease: &Lease, hold: Micros) -> Result<bool, Refusal> {
        if lease.unbilled {
            return Ok(false);
        }
        let balance = self.books().balance;
        let held = self.leases.held() - lease.hold;
        if balance - held >= hold {
            return Ok(!hold.is_zero() && is_near_limit((balance - held - hold).count(), hold.count(), balance.count()));
        }
        let others =
            if held.is_zero() { String::new() } else { format!(", of which ${held} is held for other requests") };
        let message = format!("This request needs ${hold}, and your balance is ${balance}{others}.");
        Err(Refusal::new(Code::InsufficientBalance, message))
    }
}

fn granted_output(lease: &Lease, demand: &Demand) -> Option<Tokens> {
    demand.least_output.filter(|_| !lease.shadow).map(|_| lease.tokens - demand.input)
}

/// What to reserve. An output that the request did not name shrinks to what the plan could ever hold.
pub(super) fn amounts(demand: &Demand, effective: &EffectivePlan, rules: &[Rule]) -> Amounts {
    let Demand { input, price, mut output, .. } = *demand;
    if demand.output_is_guess {
        let ceilings = rules.iter().filter(|rule| rule.refuses()).filter_map(|rule| match rule.limit.count {
            Count::Requests | Count::InputTokens => None,
            Count::OutputTokens => Some(Tokens(rule.quota.capacity)),
            Count::Tokens => Some(Tokens(rule.quota.capacity) - input),
            Count::Usd => Some(price.output_within(input, Micros::from_count(rule.quota.capacity))),
        });
        output = ceilings.chain(effective.plan.max_single_request.map(|most| most - input)).fold(output, Tokens::min);
        output = output.max(demand.least_output.unwrap_or_default());
    }
    let usage = Usage { input, output, ..Usage::default() };
    Amounts::of_request(&usage, price.of_usage(usage))
}

/// Refuses what no amount of waiting would let in.
pub(super) fn check_size(
    amounts: Amounts,
    demand: &Demand,
    effective: &EffectivePlan,
    rules: &[Rule],
) -> Result<(), Refusal> {
    let too_large = |count: Count, limit: &str, most: u64| {
        let needed = count.describe(amounts.of(count));
        let most = count.describe(most);
        let parts = match (count, amounts.tokens - demand.input) {
            (Count::Requests, _) | (_, Tokens::ZERO) => String::new(),
            (_, output) => format!(" (about {} tokens of input, and up to {} of output)", demand.input.0, output.0),
        };
        let message =
            format!("This request needs {needed}{parts}, and your {limit} limit never allows more than {most}.");
        Err(Refusal::new(Code::RequestTooLarge, message).limit(limit))
    };
    if let Some(most) = effective.plan.max_single_request.filter(|most| amounts.tokens > *most) {
        return too_large(Count::Tokens, "max_single_request", most.0);
    }
    match rules.iter().find(|rule| rule.refuses() && amounts.of(rule.limit.count) > rule.quota.capacity) {
        Some(rule) => too_large(rule.limit.count, &rule.limit.name, rule.quota.capacity),
        None => Ok(()),
    }
}

pub(super) fn over_limit(rule: &Rule, model: &str, wait: Millis) -> Refusal {
    let Rule { limit, quota, .. } = rule;
    let whose = match (limit.by, rule.per_key) {
        (Scope::User, _) => "This user's",
        (_, true) => "This key's",
        (_, false) => "Your",
    };
    let model = if limit.by == Scope::Model && !model.is_empty() { format!(" for {model}") } else { String::new() };
    let size = format!("{} per {}", limit.count.describe(quota.max), limit.window.per().replace('_', " "));
    let message = format!("{whose} {} limit of {size}{model} has no room for this request.", limit.name);
    Refusal::new(Code::RateLimitExceeded, message).limit(&limit.name).wait(wait)
}
