//! The virtual clock, and an edge that takes each request through its account and its upstream.

use super::customer::Customer;
use super::order::Order;
use super::outcome::Outcomes;
use super::row::{Name, Row};
use super::upstreams::{Upstreams, edge};
use crate::base::id::LeaseId;
use crate::base::json::to_json;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::lease::lifetime::{NEVER, RENEWAL_INTERVAL};
use crate::policy::Policy;
use crate::policy::model::fold;
use crate::protocol::command::{Admit, Command, Outcome};
use crate::protocol::machine::Machine;
use crate::protocol::principal::{Principal, TokenCaller, sharing_name};
use crate::protocol::upstream::{self, Acquire, Patience};
use crate::protocol::verdict::Reply;
use crate::storage::store::{Fault, Stored};
use crate::window::amounts::Amounts;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

/// The low bits of a lease's id count a job's attempts, and the bits above them are the job's number.
const ATTEMPT_BITS: u32 = 16;

enum Stage {
    /// In its account's queue.
    Queued,
    /// In the queue of the last of its permits.
    Placing,
    Running {
        since: Millis,
    },
}

struct Job {
    number: u64,
    account: Name,
    order: Order,
    arrived: Millis,
    duration: Millis,
    weight: u64,
    stage: Stage,
    /// When it next needs attention.
    due: Millis,
    attempts: u16,
    /// As its upstream calls it.
    model: String,
    /// The upstreams' actors that it has yet to pass, and its leases at the others.
    gates: VecDeque<String>,
    permits: Vec<(String, LeaseId)>,
}

impl Job {
    fn lease(&self) -> LeaseId {
        LeaseId::new(self.arrived, u128::from(self.number) << ATTEMPT_BITS)
    }
}

fn job_of(lease: LeaseId) -> u64 {
    (lease.bits() >> ATTEMPT_BITS) as u64
}

/// Where a step has left a job.
enum Progress {
    Waits(Millis),
    Refused(Refusal),
    Done { wait: Millis },
}

/// What came of trying a job's gates.
enum Attempt {
    Accepted(Progress),
    Denied(upstream::UpstreamReply),
}

pub struct Simulation {
    policy: Rc<Policy>,
    names: Vec<String>,
    now: Millis,
    customers: BTreeMap<Name, Box<Customer>>,
    upstreams: Upstreams,
    last_job: u64,
    jobs: BTreeMap<u64, Box<Job>>,
    agenda: BTreeSet<(Millis, u64)>,
    /// Jobs that their accounts have woken.
    woken: VecDeque<LeaseId>,
    missing_plans: BTreeSet<String>,
}

impl Simulation {
    pub fn new(policy: Policy, names: Vec<String>) -> Self {
        let policy = Rc::new(policy);
        Self {
            upstreams: Upstreams::new(policy.clone()),
            policy,
            names,
            now: Millis::ZERO,
            customers: BTreeMap::new(),
            last_job: 0,
            jobs: BTreeMap::new(),
            agenda: BTreeSet::new(),
            woken: VecDeque::new(),
            missing_plans: BTreeSet::new(),
        }
    }

    pub fn arrive(&mut self, row: &Row) -> Stored<()> {
        self.run_until(row.time)?;
        self.now = self.now.max(row.time);
        let name = |name: Name| self.names.get(name).map_or("", String::as_str);
        if !self.customers.contains_key(&row.account) {
            self.customers.insert(row.account, Customer::open(&self.policy, self.now)?.into());
        }
        let customer = self.customers.get_mut(&row.account).ok_or_else(lost)?;
        let plan = self.policy.plans().find(|plan| plan.id.eq_ignore_ascii_case(name(row.plan)));
        if plan.is_none() && row.plan != 0 && !self.missing_plans.contains(name(row.plan)) {
            self.missing_plans.insert(name(row.plan).into());
        }
        customer.assign(row.plan, plan.map(|plan| plan.id.as_str()), self.now)?;
        self.woken.extend(customer.actor.machine.take_woken());
        let mut order = match Order::new(&self.policy, row, name(row.route), name(row.model)) {
            Ok(order) => order,
            Err(code) => {
                customer.outcomes.refuse(&Refusal::new(code, ""));
                return Ok(());
            }
        };
        order.demand.user = name(row.user).into();
        // The account takes a token caller on trust, and counts it as it does a key.
        let caller = Principal::Token(TokenCaller { id: row.key.to_string(), plan: None, is_guest: false }.into());
        self.last_job += 1;
        let mut job = Box::new(Job {
            number: self.last_job,
            account: row.account,
            order,
            arrived: self.now,
            duration: row.duration,
            weight: 1,
            stage: Stage::Queued,
            due: NEVER,
            attempts: 0,
            model: String::new(),
            gates: VecDeque::new(),
            permits: Vec::new(),
        });
        let admit = Admit {
            lease: job.lease(),
            caller,
            route: job.order.route.clone(),
            demand: job.order.demand.clone(),
            idempotency: None,
            session: None,
            definitions: None,
            fingerprint: None,
        };
        let grant = match self.ask(&job, &Command::Admit(admit.into()))? {
            Reply::Admitted(grant) => grant,
            other => return self.outcomes(&job).map(|outcomes| outcomes.refuse(&other.into_refusal())),
        };
        job.weight = grant.weight.unwrap_or(1);
        let progress = if grant.queued { self.step(&mut job)? } else { self.place(&mut job)? };
        self.file(job, progress)
    }

    pub fn finish(mut self) -> Stored<String> {
        self.run_until(NEVER)?;
        let mut all = Outcomes::default();
        let mut accounts = Vec::new();
        for (account, mut customer) in self.customers {
            all.include(&customer.outcomes);
            accounts.push(to_json(&(self.names.get(account), customer.outcomes.json())));
        }
        Ok(format!("[{},[{}],{}]", all.json(), accounts.join(","), to_json(&self.missing_plans)))
    }

    /// Does all that falls due up to `end`, and at `end` itself.
    fn run_until(&mut self, end: Millis) -> Stored<()> {
        loop {
            if let Some((lease, refusal)) = self.upstreams.turns.pop_front() {
                let Some(mut job) = self.take_job(job_of(lease)) else { continue };
                let progress = match refusal {
                    Some(refusal) => Progress::Refused(refusal),
                    None => self.enter_or_refuse(&mut job)?,
                };
                self.file(job, progress)?;
            } else if let Some(lease) = self.woken.pop_front() {
                self.attend(job_of(lease))?;
            } else {
                let Some(&(due, number)) = self.agenda.first() else { return Ok(()) };
                let timer = self.upstreams.next_timer().map_or(NEVER, |timer| timer.max(self.now + Millis(1)));
                if due.min(timer) > end {
                    return Ok(());
                }
                self.now = self.now.max(due.min(timer));
                if due <= timer { self.attend(number)? } else { self.upstreams.ring(self.now)? }
            }
        }
    }

    fn take_job(&mut self, number: u64) -> Option<Box<Job>> {
        let job = self.jobs.remove(&number)?;
        self.agenda.remove(&(job.due, number));
        Some(job)
    }

    fn attend(&mut self, number: u64) -> Stored<()> {
        let Some(mut job) = self.take_job(number) else { return Ok(()) };
        let progress = self.step(&mut job)?;
        self.file(job, progress)
    }

    fn step(&mut self, job: &mut Job) -> Stored<Progress> {
        let lease = job.lease();
        let left = match job.stage {
            Stage::Queued => {
                return match self.ask(job, &Command::Wait { lease })? {
                    Reply::Done => self.place(job),
                    Reply::Waiting(span) => Ok(Progress::Waits(span)),
                    other => Ok(Progress::Refused(other.into_refusal())),
                };
            }
            Stage::Running { since } if since + job.duration <= self.now => {
                return Ok(Progress::Done { wait: since - job.arrived });
            }
            Stage::Running { since } => since + job.duration - self.now,
            Stage::Placing => NEVER,
        };
        self.ask(job, &Command::Renew { lease })?;
        for (index, (gate, lease)) in job.permits.iter().enumerate() {
            match job.stage {
                Stage::Placing if index + 1 == job.permits.len() => self.upstreams.poll(gate, self.now)?,
                _ => _ = self.upstreams.ask(gate, &upstream::UpstreamCommand::Renew { lease: *lease }, self.now)?,
            }
        }
        Ok(Progress::Waits(left.min(RENEWAL_INTERVAL)))
    }

    /// Takes the first upstream that has room now, or else queues at the first that could ever take the job.
    fn place(&mut self, job: &mut Job) -> Stored<Progress> {
        let count = job.order.targets.len();
        let mut first_full = None;
        for rank in (0..count).filter(|_| count > 1) {
            self.aim(job, rank);
            match self.enter(job, Patience::Now)? {
                Attempt::Accepted(progress) => return Ok(progress),
                Attempt::Denied(upstream::UpstreamReply::NoCapacity { .. }) => first_full = first_full.or(Some(rank)),
                Attempt::Denied(_) => {}
            }
            self.settle_permits(job, upstream::UpstreamOutcome::Left)?;
        }
        self.aim(job, first_full.unwrap_or(0));
        self.enter_or_refuse(job)
    }

    fn aim(&self, job: &mut Job, rank: usize) {
        if let Some(target) = job.order.targets.get(rank) {
            job.gates = self.upstreams.gates(&target.upstream);
            job.model = target.model.as_deref().map_or_else(|| job.order.demand.model.clone(), fold);
        }
    }

    fn enter_or_refuse(&mut self, job: &mut Job) -> Stored<Progress> {
        Ok(match self.enter(job, Patience::Queue)? {
            Attempt::Accepted(progress) => progress,
            Attempt::Denied(upstream::UpstreamReply::Refused(refusal)) => Progress::Refused(refusal),
            Attempt::Denied(_) => Progress::Refused(Refusal::unavailable()),
        })
    }

    /// Passes the gates that are left, as far as it can.
    fn enter(&mut self, job: &mut Job, patience: Patience) -> Stored<Attempt> {
        while let Some(gate) = job.gates.pop_front() {
            job.attempts = job.attempts.wrapping_add(1);
            let lease = LeaseId::new(self.now, job.lease().bits() | u128::from(job.attempts));
            let acquire = Acquire {
                upstream: gate.clone(),
                lease,
                edge: edge(),
                account: sharing_name(self.names.get(job.account).map_or("", String::as_str)).into(),
                weight: job.weight,
                model: job.model.clone(),
                amounts: job.order.reservation(),
                output_is_guess: job.order.demand.output_is_guess,
                sticky: job.order.sticky,
                avoid: Vec::new(),
                patience,
                capacity: None,
            };
            match self.upstreams.ask(&gate, &upstream::UpstreamCommand::Acquire(acquire.into()), self.now)? {
                upstream::UpstreamReply::Granted(_) => job.permits.push((gate, lease)),
                upstream::UpstreamReply::Queued => {
                    job.permits.push((gate, lease));
                    job.stage = Stage::Placing;
                    return Ok(Attempt::Accepted(Progress::Waits(RENEWAL_INTERVAL)));
                }
                denial => return Ok(Attempt::Denied(denial)),
            }
        }
        job.stage = Stage::Running { since: self.now };
        Ok(Attempt::Accepted(Progress::Waits(job.duration.min(RENEWAL_INTERVAL))))
    }

    fn file(&mut self, mut job: Box<Job>, progress: Progress) -> Stored<()> {
        let Order { usage, cost, .. } = job.order;
        let (at_account, at_upstream) = match progress {
            Progress::Waits(span) => {
                job.due = self.now + span;
                self.agenda.insert((job.due, job.number));
                self.jobs.insert(job.number, job);
                return Ok(());
            }
            Progress::Refused(refusal) => {
                self.outcomes(&job)?.refuse(&refusal);
                (Outcome::Left, upstream::UpstreamOutcome::Left)
            }
            Progress::Done { wait } => {
                self.outcomes(&job)?.admit(wait, usage.total(), cost);
                (job.order.outcome(), upstream::UpstreamOutcome::Done(Amounts::of_request(&usage, cost)))
            }
        };
        self.settle_permits(&mut job, at_upstream)?;
        self.ask(&job, &Command::settle(job.lease(), at_account)).map(drop)
    }

    fn settle_permits(&mut self, job: &mut Job, outcome: upstream::UpstreamOutcome) -> Stored<()> {
        for (gate, lease) in job.permits.drain(..) {
            self.upstreams.ask(
                &gate,
                &upstream::UpstreamCommand::Settle { lease, outcome, observed: None },
                self.now,
            )?;
        }
        Ok(())
    }

    fn ask(&mut self, job: &Job, command: &Command) -> Stored<Reply> {
        let actor = &mut self.customers.get_mut(&job.account).ok_or_else(lost)?.actor;
        let answer = actor.ask(command, self.now)?;
        self.woken.extend(actor.machine.take_woken());
        Ok(answer.reply)
    }

    fn outcomes(&mut self, job: &Job) -> Stored<&mut Outcomes> {
        Ok(&mut self.customers.get_mut(&job.account).ok_or_else(lost)?.outcomes)
    }
}

fn lost() -> Fault {
    Fault("the replay has lost an account".into())
}
