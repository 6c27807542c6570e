//! Starts each recorded request at its time, and notes what becomes of it.

use super::actor::{Actor, Stage};
use super::customer::Customer;
use super::job::Recorded;
use super::network::{Network, Upstreams};
use super::outcome::Outcomes;
use super::row::{Name, Row};
use crate::base::json::to_json;
use crate::base::refusal::Refusal;
use crate::lease::lifetime::NEVER;
use crate::policy::Policy;
use crate::policy::upstream::{Capacity, Upstream};
use crate::protocol::command::Admit;
use crate::protocol::principal::{Principal, TokenCaller};
use crate::protocol::verdict::Reply;
use crate::request::life::{self, End};
use crate::request::reservation::{Admitted, Reservation};
use crate::request::{Job, World};
use crate::sim::edge::VirtualEdge;
use crate::sim::executor::Executor;
use crate::storage::store::Stored;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub struct Simulation {
    stage: Rc<Stage>,
    names: Vec<String>,
    customers: BTreeMap<Name, Rc<Customer>>,
    upstreams: Rc<Upstreams>,
    edge: Rc<VirtualEdge>,
    /// For rows that say too little to be counted at an upstream. It has an origin with no limits, and no more.
    bare_edge: Rc<VirtualEdge>,
    missing_plans: BTreeSet<String>,
}

impl Simulation {
    pub fn new(policy: Policy, names: Vec<String>) -> Stored<Self> {
        let stage = Rc::new(Stage { executor: Executor::default(), policy: Rc::new(policy), fault: None.into() });
        let Stage { executor, policy, .. } = &*stage;
        let all: Vec<Upstream> = policy.all_upstreams().cloned().collect();
        let with_actors = all.iter().filter(|upstream| upstream.has_actor());
        let upstreams = with_actors.map(|it| Ok((it.name.clone(), Actor::open(&stage)?))).collect::<Stored<_>>()?;
        let bare_origin = Upstream { capacity: Capacity::default(), ..policy.origin.clone() };
        Ok(Self {
            edge: VirtualEdge::new(executor, policy, &all, 0),
            bare_edge: VirtualEdge::new(executor, policy, &[bare_origin], 1),
            upstreams: Rc::new(upstreams),
            names,
            customers: BTreeMap::new(),
            missing_plans: BTreeSet::new(),
            stage,
        })
    }

    pub fn arrive(&mut self, row: Row) -> Stored<()> {
        let Stage { executor, policy, fault } = &*self.stage;
        executor.run_until(row.time);
        let name = |name: Name| self.names.get(name).map_or("", String::as_str);
        let customer = match self.customers.entry(row.account) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(Customer::open(&self.stage, name(row.account))?).clone(),
        };
        let plan = policy.plans().find(|plan| plan.id.eq_ignore_ascii_case(name(row.plan)));
        if plan.is_none() && row.plan != 0 && !self.missing_plans.contains(name(row.plan)) {
            self.missing_plans.insert(name(row.plan).into());
        }
        customer.assign(row.plan, plan.map(|plan| plan.id.as_str()));
        let edge = if row.is_bare { &self.bare_edge } else { &self.edge };
        let world = edge.request(Network { account: customer.actor.clone(), upstreams: self.upstreams.clone() });
        let job = Recorded::new(policy, row, name(row.route), name(row.model), name(row.user));
        executor.spawn(async move {
            if let Err(refusal) = async { live(&world, &customer, &job?).await }.await {
                customer.outcomes.borrow_mut().refuse(&refusal);
            }
        });
        executor.run_until(row.time);
        fault.take().map_or(Ok(()), Err)
    }

    pub fn finish(self) -> Stored<String> {
        while self.stage.executor.step(NEVER) {
            self.stage.fault.take().map_or(Ok(()), Err)?;
        }
        let mut all = Outcomes::default();
        let mut accounts = Vec::new();
        for customer in self.customers.values() {
            let mut outcomes = customer.outcomes.take();
            all.include(&outcomes);
            accounts.push(to_json(&(&customer.name, outcomes.json())));
        }
        Ok(format!("[{},[{}],{}]", all.json(), accounts.join(","), to_json(&self.missing_plans)))
    }
}

async fn live(world: &impl World, customer: &Customer, job: &Recorded) -> Result<(), Refusal> {
    let arrived = world.now();
    // The account takes a token caller on trust, and counts it as it does a key.
    let caller = TokenCaller { id: job.row.key.to_string(), plan: None, is_guest: false, is_member: false };
    let mut admit = Box::new(Admit {
        lease: world.new_id(arrived),
        caller: Principal::Token(caller.into()),
        route: job.route().into(),
        demand: job.terms().demand.clone(),
        idempotency: None,
        session: None,
        definitions: None,
        fingerprint: None,
    });
    let grant = match life::admit(world, &customer.name, &mut admit).await?.reply {
        Reply::Admitted(grant) => grant,
        other => return Err(other.into_refusal()),
    };
    let admitted = Admitted { lease: admit.lease, since: arrived, grant };
    let reservation = Reservation::new(world, &customer.name, Some(admitted), job.terms());
    let reply = reservation.deliver(job).await?;
    customer.outcomes.borrow_mut().admit(world.now() - arrived, reply.0.usage.total(), reply.0.cost);
    let end = reservation.guard(world.sleep(job.row.duration)).await.map_or_else(End::Cut, |()| End::Whole);
    reservation.finish(&reply, end, None).await;
    Ok(())
}
