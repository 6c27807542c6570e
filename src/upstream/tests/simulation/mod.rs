//! Accounts and upstreams together, driven as edges drive them, under lost, repeated and late messages and crashes.
//! The requests have end users, idempotency keys and fallbacks, and billing months turn while they run.

mod customer;
mod edge;
mod fairness;
mod job;
mod model;
mod provider;

use super::*;
use crate::account::tests::simulation::rules;
use crate::protocol::{command, verdict};
use crate::tests::{Tally, for_seeds, pick, setting};
use customer::Customer;
use edge::Edge;
use fastrand::Rng;
use job::Job;
use provider::{KINDS, Provider};
use std::collections::BTreeMap;

/// Wider than a cell of these windows, so that the model can be exact.
const TICK: Millis = Millis(250);
/// Commands in one world, before its traffic stops.
const LIFE: u64 = 6250;
/// Commands between the lines that a long run prints.
const PROGRESS: u64 = 1_000_000;
/// Each account's weight, and how many requests it likes to have under way.
const ACCOUNTS: [(u64, usize); 5] = [(1, 14), (3, 12), (1, 6), (2, 2), (1, 1)];

#[derive(Clone)]
enum Call {
    Account(usize, command::Command),
    Upstream(usize, UpstreamCommand),
}

#[derive(Clone)]
struct Message {
    edge: LeaseId,
    sent_at: Millis,
    call: Call,
    /// `None` on the way out.
    answer: Option<Answer>,
}

#[derive(Clone)]
enum Answer {
    Account(verdict::Reply),
    Upstream(UpstreamReply),
}

struct World<'a> {
    rng: &'a mut Rng,
    now: Millis,
    /// About one message in this many meets a fault. Zero for none.
    calm: u32,
    customers: Vec<Customer>,
    providers: Vec<Provider>,
    edges: Vec<Edge>,
    network: Vec<(Millis, Message)>,
    tally: &'a Tally,
}

impl World<'_> {
    fn has_fault(&mut self, rarity: u32) -> bool {
        self.calm > 0 && self.rng.u32(..self.calm * rarity) == 0
    }

    fn post(&mut self, message: Message) {
        let copies = if self.has_fault(1) { pick(self.rng, &[0, 2]) } else { 1 };
        for _ in 0..copies {
            let ticks = if self.has_fault(1) { pick(self.rng, &[1, 2, 9, 30, 140]) } else { 0 };
            self.network.push((self.now + TICK.times(ticks), message.clone()));
        }
    }

    fn deliver(&mut self, message: Message) {
        if message.answer.is_some() {
            let edge = self.edges.iter_mut().find(|edge| edge.id == message.edge);
            return edge.into_iter().for_each(|edge| edge.hear(&message, self.now, self.tally));
        }
        let crashes = self.has_fault(40);
        let answer = match &message.call {
            Call::Account(index, command) if crashes => self.customers[*index].crash_during(command, self.now),
            Call::Upstream(index, command) if crashes => self.providers[*index].crash_during(command),
            Call::Account(index, command) => {
                Some(Answer::Account(self.customers[*index].ask(command, self.now, self.tally)))
            }
            Call::Upstream(index, command) => Some(Answer::Upstream(self.providers[*index].ask(command, self.tally))),
        };
        self.tally.count(if crashes { "crashes of actors" } else { "commands" });
        if answer.is_some() {
            self.post(Message { answer, ..message });
        }
    }

    fn add_traffic(&mut self) {
        for (account, (weight, depth)) in ACCOUNTS.into_iter().enumerate() {
            let under_way = self.edges.iter().flat_map(|edge| &edge.jobs).filter(|job| job.account == account).count();
            if under_way < depth && self.rng.usize(..10) < depth {
                let job = Job::random(self.rng, account, weight, &self.providers, self.now);
                self.edges[self.rng.usize(..3)].jobs.push(job);
            }
        }
        if self.rng.u8(..20) == 0 {
            let call =
                Call::Account(self.rng.usize(..ACCOUNTS.len()), command::Command::Admin(rules::credit(self.rng, 3000)));
            self.post(Message { edge: edge(0), sent_at: self.now, call, answer: None });
        }
        if self.has_fault(20) {
            self.tally.count("crashes of edges");
            self.edges[self.rng.usize(..3)] =
                Edge::new(LeaseId::new(self.now, self.rng.u128(..)), self.providers.len());
        }
    }

    fn tick(&mut self) {
        self.now += TICK;
        self.providers.iter_mut().for_each(|provider| provider.pass_to(self.now, self.tally));
        // Several rounds, so that a request can pass its account and its upstream within a tick.
        for _ in 0..3 {
            self.wake_polls();
            let calls: Vec<_> = self.edges.iter_mut().flat_map(|edge| edge.act(self.now, self.tally)).collect();
            calls.into_iter().for_each(|message| self.post(message));
            while let Some(index) = self.rng.choice(self.due()) {
                let (_, message) = self.network.swap_remove(index);
                // Only an answer can make a job start work.
                let is_answer = message.answer.is_some();
                self.deliver(message);
                if is_answer {
                    self.check_work();
                }
            }
        }
    }

    fn wake_polls(&mut self) {
        for (index, provider) in self.providers.iter_mut().enumerate() {
            let woken = provider.take_woken();
            let edges = self.edges.iter_mut().filter(|edge| provider.is_asleep || woken.contains(&edge.id));
            edges.for_each(|edge| edge.wake(index));
        }
    }

    fn due(&self) -> Vec<usize> {
        (0..self.network.len()).filter(|index| self.network[*index].0 <= self.now).collect()
    }

    /// The cap as the provider itself would see it, from the jobs that edges are running.
    fn check_work(&self) {
        for (index, provider) in self.providers.iter().enumerate() {
            let jobs = self.edges.iter().flat_map(|edge| &edge.jobs);
            provider.model.check_cap(jobs.filter_map(|job| job.working_at(index, self.now)).collect());
        }
    }

    fn live(&mut self) {
        let end = self.tally.times("commands") + LIFE;
        while self.tally.times("commands") < end {
            self.add_traffic();
            self.tick();
        }
        self.calm = 0;
        (0..600).for_each(|_| self.tick());
        assert!(self.network.is_empty() && self.edges.iter().all(|edge| edge.jobs.is_empty()), "a request never ended");
        self.customers.iter_mut().for_each(|customer| customer.check_books(self.now));
        self.providers.iter_mut().for_each(Provider::check_all_is_free);
    }
}

#[test]
fn accounts_and_upstreams_keep_their_promises_together() {
    let tally = Tally::default();
    for_seeds(setting("WEIR_STEPS").unwrap_or(200_000).div_ceil(LIFE), |rng| {
        let providers: Vec<_> = (0..rng.usize(1..3)).map(|_| Provider::new(pick(rng, &KINDS))).collect();
        let before = tally.times("commands");
        World {
            calm: pick(rng, &[0, 200, 30, 8]),
            customers: ACCOUNTS.iter().map(|_| Customer::new(rng, &tally)).collect(),
            rng,
            now: START,
            edges: (0..3).map(|number| Edge::new(edge(number), providers.len())).collect(),
            providers,
            network: Vec::new(),
            tally: &tally,
        }
        .live();
        if before / PROGRESS < tally.times("commands") / PROGRESS {
            println!("{} commands have been checked", tally.times("commands"));
        }
    });
    let expected = "commands, crashes of actors, crashes of edges, hang-ups, grants, refusals, grants by turn, \
        refusals by turn, moves to the next upstream, stale ids, lapsed offers, fairness checks, \
        room kept for a larger request, queued, insufficient_balance, per_user, monthly, charges to included credit, \
        charges to an earlier month, months whose credit lapsed, months whose credit was used up, replayed, \
        in_progress, conflict, not_replayable, fallbacks, fallbacks refused, fallbacks with no room";
    tally.assert_reached(expected, if tally.times("commands") < 200_000 { 0 } else { 10 });
}
