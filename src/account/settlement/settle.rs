//! The ways in which a lease ends, and what each of them costs.

use super::early_settle::EarlySettle;
use crate::account::records::lease::{Lease, State};
use crate::account::state::{Account, Step};
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::json::with;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use crate::lease::lifetime::LATE_SETTLE;
use crate::policy::limit::Count;
use crate::policy::parse::node::Node;
use crate::protocol::command::{Bill, Dispatch, Keep, Outcome};
use crate::protocol::verdict::Reply;
use crate::storage::store::Stored;
use crate::window::amounts::Amounts;
use serde_json::{Value as Json, json};

impl Account {
    pub(in crate::account) fn settle(&mut self, id: LeaseId, outcome: &Outcome, keep: Option<&Keep>) -> Stored<()> {
        // A settle that overtakes its admit must stop that admit.
        _ = self.first_sight(id);
        let is_open = self.leases.get(id).is_some_and(|lease| !matches!(lease.state, State::Held(_)));
        if let Some(lease) = is_open.then(|| self.leases.take(id)).flatten() {
            self.leave_to_edge(&lease, outcome);
            self.conclude(id, lease, outcome)?;
        } else if let Some((cost, at)) = self.complete_charge(id, outcome)? {
            self.record_result(id, "done", cost, at);
        }
        if let Some(keep) = keep {
            self.keep_reply(id, keep)?;
        }
        Ok(())
    }

    fn conclude(&mut self, id: LeaseId, mut lease: Lease, outcome: &Outcome) -> Stored<()> {
        let now = self.now();
        match *outcome {
            Outcome::Left if lease.session.is_some() => self.abandon_session(id, lease),
            Outcome::Left => self.release(lease),
            Outcome::Failed(usage) => self.charge(&mut lease, usage, Micros::ZERO, now),
            Outcome::Held(bill, duration) if lease.state != State::Lapsed => {
                self.mark_answered(id, &lease)?;
                lease.hold = lease.hold.max(bill.cost.filter(|_| !lease.shadow).unwrap_or_default());
                lease.state = State::Held(bill);
                lease.expires = now + duration;
                self.leases.insert(id, lease);
                Ok(())
            }
            Outcome::Done(bill) | Outcome::Held(bill, _) => {
                self.mark_answered(id, &lease)?;
                let cost = bill.cost_at(&lease.price);
                self.charge(&mut lease, bill.usage, cost, now)
            }
        }
    }

    /// Returns everything, as if the request had never been made.
    pub(in crate::account) fn release(&mut self, mut lease: Lease) -> Stored<()> {
        self.recount(&mut lease, Amounts::default())
    }

    /// Replaces the reservation with what was used, and enters that in the books for the hour of `at`.
    pub(in crate::account) fn charge(
        &mut self,
        lease: &mut Lease,
        usage: Usage,
        cost: Micros,
        at: Millis,
    ) -> Stored<()> {
        let cost = if lease.shadow { Micros::ZERO } else { cost };
        self.recount(lease, Amounts::of_request(&usage, cost))?;
        self.book(lease, usage, cost, at)
    }

    pub(in crate::account) fn recount(&mut self, lease: &mut Lease, amounts: Amounts) -> Stored<()> {
        self.counters.adjust_all(&self.records, &mut lease.reservations, amounts)
    }

    pub(in crate::account) fn expire(&mut self, id: LeaseId, mut lease: Lease) -> Stored<()> {
        let at = lease.expires;
        self.woken.push(id);
        match lease.state {
            // Its edge died while it waited for an upstream.
            State::Running if lease.dispatch == Some(Dispatch::Waiting) => self.conclude(id, lease, &Outcome::Left),
            _ if lease.session.is_some() => self.expire_session(id, lease),
            State::Queued(_) | State::Offered => self.release(lease),
            State::Held(bill) => self.finish_job(id, &mut lease, Some(bill), at).map(drop),
            State::Running => {
                // The origin may have done the work, so the tokens stay counted. Nobody vouches for it, so it is free.
                let reserved = |count| {
                    let of_count = lease.reservations.iter().filter(|reservation| reservation.count == count);
                    Tokens(of_count.map(|reservation| reservation.amount).max().unwrap_or(0))
                };
                let input = reserved(Count::InputTokens);
                let output = reserved(Count::OutputTokens);
                let amounts = Amounts { requests: 1, tokens: lease.tokens, input, output, money: Micros::ZERO };
                self.recount(&mut lease, amounts)?;
                self.book(&lease, Usage::default(), Micros::ZERO, at)?;
                self.leases.insert(id, Lease { state: State::Lapsed, expires: at + LATE_SETTLE, ..lease });
                Ok(())
            }
            State::Lapsed => Ok(()),
        }
    }

    pub(in crate::account) fn remember_lapsed(&mut self, id: LeaseId) {
        let expires = self.now() + LATE_SETTLE;
        self.leases.update(id, |lease| lease.expires = expires);
    }

    /// Ends a job that outlived its reply; without a bill, as failed. The result is kept a day, for repeats.
    fn finish_job(&mut self, id: LeaseId, lease: &mut Lease, bill: Option<Bill>, at: Millis) -> Stored<Json> {
        let cost = bill.map_or(Micros::ZERO, |bill| bill.cost_at(&lease.price));
        match (bill, lease.state) {
            (None, _) => self.forget_answer(id, lease)?,
            (Some(_), State::Held(_)) => {}
            (Some(_), _) => self.mark_answered(id, lease)?,
        }
        self.charge(lease, bill.unwrap_or_default().usage, cost, at)?;
        Ok(self.record_result(id, if bill.is_some() { "done" } else { "failed" }, cost, at))
    }

    fn record_result(&mut self, id: LeaseId, outcome: &str, cost: Micros, at: Millis) -> Json {
        let result = json!({ "object": "lease", "id": id, "outcome": outcome, "cost_usd": cost.usd() });
        self.records.put(job_key(id), &result, Some(at + Millis::DAY));
        result
    }

    /// The origin's word on a job. It may come before the edge has reported the job's reply.
    pub(in crate::account) fn settle_job(&mut self, id: LeaseId, fields: &Json) -> Step {
        let (done, cost) = read_job_result(fields)?;
        let bill = self.leases.get(id).filter(|lease| lease.session.is_none()).and_then(|lease| match lease.state {
            State::Held(bill) => Some(bill),
            State::Running | State::Lapsed => Some(Bill::default()),
            State::Queued(_) | State::Offered => None,
        });
        let (result, applied) = match bill.and_then(|bill| Some((bill, self.leases.take(id)?))) {
            Some((bill, mut lease)) => {
                let at = self.now();
                let bill = Bill { cost: cost.or(bill.cost), ..bill };
                let result = self.finish_job(id, &mut lease, done.then_some(bill), at)?;
                if done && !matches!(lease.state, State::Held(_)) {
                    let charged = bill.cost_at(&lease.price);
                    let early = EarlySettle { version: 1, lease, at, charged, is_final: cost.is_some() };
                    self.await_bill(id, &early, at + LATE_SETTLE);
                }
                (result, true)
            }
            None => {
                let unknown = || Refusal::new(Code::NotFound, "No job is held under this lease.");
                (self.records.get(&job_key(id))?.ok_or_else(unknown)?, false)
            }
        };
        Ok(Reply::data(with(result, json!({ "applied": applied }))))
    }
}

fn job_key(id: LeaseId) -> String {
    format!("job/{id}")
}

fn read_job_result(fields: &Json) -> Result<(bool, Option<Micros>), Refusal> {
    let node = Node::from_json(fields);
    let done =
        node.table(&["outcome", "cost_usd"])?.require("outcome")?.choice(&[("done", true), ("failed", false)])?;
    let cost = node.optional("cost_usd", |cost| {
        Micros::charge_from_usd(cost.number()?)
            .ok_or_else(|| cost.expected("a number of US dollars from 0 to 10000000"))
    })?;
    Ok((done, cost))
}
