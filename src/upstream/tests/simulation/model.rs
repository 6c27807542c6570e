//! A naive upstream: a list of every job and every entry in a window, summed afresh for each question.
//!
//! It learns of an offer from the machine's leases, since no message shows one. All else it works out from the messages.

use super::*;
use crate::lease::lifetime::{LEASE_LIFETIME, OFFER_LIFETIME};
use crate::policy::limit::{Count, Limit, Quota, Scope};
use crate::policy::upstream::Capacity;
use crate::upstream::lease::{Phase, Request, UpstreamLease};
use std::rc::Rc;

pub struct Job {
    pub request: Rc<Request>,
    credential: String,
    pub started: Millis,
    /// When it gave up its slot, or will.
    pub ends: Millis,
    is_only_offered: bool,
    /// When it was settled, and with what.
    pub settled: Option<(Millis, Amounts)>,
}

pub struct Waiter<'a> {
    pub ticket: u64,
    pub request: &'a Request,
    pub usable: Vec<&'a str>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Lack {
    Nothing,
    ModelCapacity,
    GeneralCapacity,
}

/// What is left of each limit, if that has not been passed. `None` if no slot is free.
struct Room(Option<Vec<(Count, Scope, Option<u64>)>>);

impl Room {
    fn lack(&self, request: &Request) -> Lack {
        let Some(limits) = &self.0 else { return Lack::GeneralCapacity };
        let full = limits.iter().filter(|(count, _, left)| Some(request.amounts.of(*count)) > *left);
        let lacks =
            full.map(|(_, by, _)| if *by == Scope::Model { Lack::ModelCapacity } else { Lack::GeneralCapacity });
        lacks.max().unwrap_or(Lack::Nothing)
    }
}

pub struct Model {
    pub capacity: Capacity,
    pub jobs: BTreeMap<LeaseId, Job>,
    /// Jobs that no longer count in any window.
    pub past: Vec<Job>,
}

impl Model {
    pub fn new(capacity: Capacity) -> Self {
        Self { capacity, jobs: BTreeMap::new(), past: Vec::new() }
    }

    pub fn expire(&mut self, now: Millis, tally: &Tally) {
        for job in self.jobs.values_mut() {
            if job.is_only_offered && job.ends <= now && job.settled.is_none() {
                tally.count("lapsed offers");
                job.settled = Some((job.ends, Amounts::default()));
            }
        }
        let period = self.capacity.limits.iter().map(|limit| limit.window.length(now)).max().unwrap_or_default();
        let over = self.jobs.extract_if(.., |_, job| job.settled.is_some_and(|(at, _)| at + period < now));
        self.past.extend(over.map(|(_, job)| job));
    }

    pub fn follow(&mut self, command: &UpstreamCommand, reply: &UpstreamReply, now: Millis) {
        let renewed = match (command, reply) {
            (UpstreamCommand::Renew { lease }, _) => vec![*lease],
            (_, UpstreamReply::Grants(turns)) => {
                turns.iter().filter(|(_, turn)| turn.is_ok()).map(|(id, _)| *id).collect()
            }
            _ => Vec::new(),
        };
        for id in renewed {
            if let Some(job) = self.jobs.get_mut(&id).filter(|job| job.ends > now) {
                job.ends = now + LEASE_LIFETIME;
                job.is_only_offered = false;
            }
        }
        if let UpstreamCommand::Settle { lease, outcome, .. } = command
            && let Some(job) = self.jobs.get_mut(lease).filter(|job| job.settled.is_none())
        {
            job.ends = job.ends.min(now);
            job.settled =
                Some((now, if let UpstreamOutcome::Done(amounts) = outcome { *amounts } else { Amounts::default() }));
        }
    }

    /// Each job that is new must have had capacity, and none may have lost its slot early or kept it late.
    pub fn see_holders(&mut self, holders: &[(LeaseId, &UpstreamLease)], now: Millis) {
        for (id, lease) in holders {
            if self.jobs.contains_key(id) {
                continue;
            }
            let room = self.room(&lease.credential, &lease.request.model, now);
            assert!(room.lack(&lease.request) == Lack::Nothing, "a limit was passed");
            assert!(!lease.request.avoid.contains(&lease.credential));
            let is_only_offered = lease.state == Phase::Offered;
            let ends = now + if is_only_offered { OFFER_LIFETIME } else { LEASE_LIFETIME };
            let (request, credential) = (lease.request.clone(), lease.credential.clone());
            self.jobs.insert(*id, Job { request, credential, started: now, ends, is_only_offered, settled: None });
        }
        let unexpired = holders.iter().filter(|(_, lease)| lease.expires > now);
        assert!(unexpired.clone().all(|(id, lease)| self.jobs[id].ends == lease.expires), "a lease has the wrong life");
        assert_eq!(unexpired.count(), self.jobs.values().filter(|job| job.ends > now).count(), "a lease was lost");
    }

    fn jobs_with(&self, credential: &str) -> impl Iterator<Item = &Job> {
        let is_one = self.capacity.shared || self.capacity.credentials.len() < 2;
        self.jobs.values().filter(move |job| is_one || job.credential == credential)
    }

    pub fn check_cap(&self, working: Vec<&str>) {
        for credential in &working {
            let together = working.iter().filter(|other| self.capacity.shared || *other == credential).count();
            assert!(self.capacity.slots.is_none_or(|slots| together as u64 <= slots), "the cap was passed");
        }
    }

    /// What was reserved counts from the start, and use beyond it from the settle.
    pub fn used(&self, limit: &Limit, credential: &str, model: &str, now: Millis) -> u64 {
        let period = limit.window.length(now);
        let if_within = |at: Millis, amount| if at + period > now { amount } else { 0 };
        let jobs = self.jobs_with(credential).filter(|job| limit.by != Scope::Model || job.request.model == model);
        let parts = jobs.map(|job| {
            let reserved = job.request.amounts.of(limit.count);
            let (at, used) = job.settled.map_or((now, reserved), |(at, amounts)| (at, amounts.of(limit.count)));
            if_within(job.started, used.min(reserved)) + if_within(at, used.saturating_sub(reserved))
        });
        parts.sum()
    }

    fn room(&self, credential: &str, model: &str, now: Millis) -> Room {
        let active = self.jobs_with(credential).filter(|job| job.ends > now).count() as u64;
        if self.capacity.slots.is_some_and(|slots| active >= slots) {
            return Room(None);
        }
        let left = |(limit, quota): (&Limit, Quota)| {
            (limit.count, limit.by, quota.max.checked_sub(self.used(limit, credential, model, now)))
        };
        Room(Some(self.capacity.quotas().map(left).collect()))
    }

    /// A waiter that would fit must be behind one that lacks something which both need.
    pub fn check_nothing_idles(&self, waiters: &[Waiter], now: Millis, tally: &Tally) {
        let wanted = |credential: &&String| waiters.iter().any(|waiter| waiter.usable.contains(&credential.as_str()));
        for credential in self.capacity.credentials.iter().filter(wanted).map(String::as_str) {
            let mut rooms = BTreeMap::new();
            let mut lacks = Vec::new();
            for Waiter { request, .. } in waiters {
                let room = rooms.entry(&request.model).or_insert_with(|| self.room(credential, &request.model, now));
                lacks.push(room.lack(request));
            }
            let all = || waiters.iter().zip(&lacks);
            for (waiter, _) in all().filter(|(it, lack)| **lack == Lack::Nothing && it.usable.contains(&credential)) {
                let holds_it_up = |(other, lack): (&Waiter, &Lack)| {
                    let is_younger_twin = other.request.account == waiter.request.account
                        && other.request.model == waiter.request.model
                        && other.usable == waiter.usable
                        && other.ticket > waiter.ticket;
                    let is_rival = !is_younger_twin && (self.capacity.shared || other.usable.contains(&credential));
                    is_rival && (*lack == Lack::GeneralCapacity || other.request.model == waiter.request.model)
                };
                assert!(all().filter(|(_, lack)| **lack != Lack::Nothing).any(holds_it_up), "capacity idles");
                tally.count("room kept for a larger request");
            }
        }
    }
}
