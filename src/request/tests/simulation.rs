//! Random requests through accounts and upstreams that naive models watch, under lost, repeated and late calls,
//! hang-ups at every step, and crashes of edges and actors.

use super::cluster::{Cluster, TICK, host};
use super::judge;
use super::machines::Plain;
use super::script::{Act, Edge, Script, Trace};
use super::*;
use crate::account::Account;
use crate::account::tests::simulation::{customer::Customer, rules};
use crate::policy::Policy;
use crate::policy::route::HangUp;
use crate::policy::upstream::Upstream;
use crate::protocol::machine::Machine;
use crate::protocol::principal::{Principal, TokenCaller};
use crate::protocol::session::SessionAsk;
use crate::sim::edge::VirtualEdge;
use crate::tests::{for_seeds, setting};
use crate::upstream::tests::simulation::{KINDS, Provider, WEIGHTS};

/// Commands in one world, before its traffic stops.
const LIFE: u64 = 6250;
/// Commands between the lines that a long run prints.
const PROGRESS: u64 = 1_000_000;
/// How many requests each account likes to have under way.
const DEPTHS: [usize; WEIGHTS.len()] = [14, 12, 6, 2, 1, 5];
/// The last account has no model. Its members' tokens claim different plans, and they also open sessions.
const TEAM: usize = WEIGHTS.len() - 1;
const LEASED: [&str; 2] = ["first", "second"];

const TEAM_POLICY: &str = r#"
version = 1
alerts.url = "https://hooks.example"
jwt.corp = { issuer = "corp", audience = "weir", secret = "SECRET", account = "org" }
billing.signup_grant = 1000
limits.hourly = { count = "requests", per = "1h", window = "fixed" }
pools.image = {}
sessions = { limits = ["hourly"], max_duration.default = "1m" }
plans.free = { min_deposit = 0, limits.hourly = 1_000_000, pools.image.slots = 0 }
plans.basic = { limits.hourly = 1_000_000, pools.image = { slots = 1, queue = 9 } }
plans.pro = { limits.hourly = 1_000_000, pools.image = { slots = 2, queue = 9 } }
upstreams.local = { url = "https://local.example", secrets = ["A", "B"], max_wait = "5s" }
"#;

struct Simulation {
    cluster: Rc<Cluster>,
    policy: Rc<Policy>,
    upstreams: Vec<Upstream>,
    customers: Vec<Rc<RefCell<Customer>>>,
    team: Rc<RefCell<Plain<Account>>>,
    providers: Vec<Rc<RefCell<Provider>>>,
    edges: Vec<Edge>,
    edges_made: u32,
    /// Each with the time of its death.
    dead_edges: Vec<(LeaseId, Millis)>,
    /// About one request in this many kills its edge. Zero for none.
    mortality: u32,
    under_way: Vec<Rc<Trace>>,
    over: Vec<Rc<Trace>>,
}

impl Simulation {
    fn new(rng: &mut Rng, tally: &Rc<Tally>) -> Self {
        let policy = load(TEAM_POLICY);
        let customers: Vec<_> = WEIGHTS[..TEAM].iter().map(|weight| Customer::new(rng, *weight, tally)).collect();
        let providers: Vec<_> = (0..rng.usize(1..3)).map(|_| Provider::new(pick(rng, &KINDS))).collect();
        let team = Plain::new(&policy);
        let mut cluster = Cluster::new(rng.fork(), tally);
        cluster.calm.set(pick(rng, &[0, 0, 200, 30, 8]));
        cluster.accounts.extend(customers.iter().enumerate().map(|(number, it)| host(&number.to_string(), it)));
        cluster.accounts.extend([host(&TEAM.to_string(), &team)]);
        cluster.upstreams.extend(providers.iter().zip(LEASED).map(|(it, name)| host(name, it)));
        let mut upstreams: Vec<_> = policy.all_upstreams().cloned().collect();
        // These have no slots or limits, so their actors only take alerts.
        cluster
            .upstreams
            .extend(upstreams.iter().map(|it| host(&it.name, &Plain::<crate::upstream::Upstream>::new(&policy))));
        let local = policy.upstream("local").unwrap();
        for (provider, name) in providers.iter().zip(LEASED) {
            let capacity = provider.borrow().model.capacity.clone();
            upstreams.push(Upstream { name: name.into(), capacity, ..local.clone() });
        }
        let mut simulation = Self {
            cluster: Rc::new(cluster),
            policy,
            upstreams,
            customers,
            team,
            providers,
            edges: Vec::new(),
            edges_made: 0,
            dead_edges: Vec::new(),
            mortality: pick(rng, &[0, 400, 100]),
            under_way: Vec::new(),
            over: Vec::new(),
        };
        simulation.edges = (0..3).map(|_| simulation.new_edge()).collect();
        simulation
    }

    fn new_edge(&mut self) -> Edge {
        self.edges_made += 1;
        let isolate = VirtualEdge::new(&self.cluster.executor, &self.policy, &self.upstreams, self.edges_made);
        Edge { isolate, is_alive: Rc::new(Cell::new(true)) }
    }

    fn some_targets(&self, rng: &mut Rng) -> Vec<&'static str> {
        match (rng.u8(..12), self.providers.len()) {
            (0, _) => vec!["origin"],
            (1, _) => vec!["local"],
            (2, _) => vec!["first", "local"],
            (3..6, _) | (_, 1) => vec!["first"],
            (6, _) => vec!["second"],
            _ => LEASED.into(),
        }
    }

    fn some_script(&self, rng: &mut Rng, account: usize) -> Script {
        // The fairness check knows service only from what is reported, so it needs requests that are all alike.
        let is_fussy = self.providers.iter().all(|provider| provider.borrow().kind.has_fussy_callers);
        let (input, output) = (rng.u64(20..100) * if account == 0 { 3 } else { 1 }, rng.u64(1..50));
        // With every limit on every request, too few would get through to crowd an upstream.
        let applies = |rng: &mut Rng, limit: &rules::Limit| limit.name == rules::HOURLY.name || rng.u8(..5) == 0;
        let pool = (rng.u8(..6) == 0).then(|| pick(rng, &["image", "image", "video"]).into());
        let demand = Demand { pool, input: Tokens(input), output: Tokens(output), ..rules::demand(rng, applies) };
        let fallback = Demand { pool: rng.bool().then(|| "image".into()), ..rules::fallback(&demand) };
        let troubles = [
            Act::Fails(Observation::Failed),
            Act::Rejects,
            Act::BreaksOff,
            Act::Fails(Observation::CredentialRefused),
            Act::Fails(Observation::RateLimited(seconds(pick(rng, &[3, 3, 60])))),
            pick(rng, &[Act::NeverAnswers, Act::Stalls, Act::Fails(Observation::Failed)]),
        ];
        let troubles = &troubles[..if is_fussy { 6 } else { 3 }];
        let trouble_count = pick(rng, &[0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2, 4]);
        let idempotency = rules::idempotency(rng);
        let script = Script {
            account: account.to_string(),
            caller: key(0).into(),
            targets: self.some_targets(rng),
            fallback: (rng.u8(..3) == 0).then(|| (fallback, self.some_targets(rng))),
            sticky: is_fussy && rng.u8(..5) == 0,
            hang_up: pick(rng, &[HangUp::Stop, HangUp::Finish]),
            keep: rules::reply_to(rng, idempotency.as_ref()),
            idempotency,
            session: None,
            acts: (0..trouble_count).map(|_| pick(rng, troubles)).collect(),
            delay: TICK.times(rng.u64(..3)),
            length: TICK.times(if is_fussy && rng.u8(..60) == 0 {
                160
            } else {
                rng.u64(1..4 + 8 * (account as u64 % 2))
            }),
            uses: Usage { input: Tokens(input), output: Tokens(rng.u64(..output + 5)), ..Usage::NONE },
            reads_slowly: false,
            reports: Vec::new(),
            leaves_at: (rng.u8(..8) == 0).then(|| rng.usize(..12)),
            dies_at: (self.mortality > 0 && rng.u32(..self.mortality) == 0).then(|| rng.usize(..12)),
            demand,
        };
        if account == TEAM { of_a_member(rng, script, is_fussy) } else { script }
    }

    fn add_traffic(&mut self, rng: &mut Rng) {
        for (account, depth) in DEPTHS.into_iter().enumerate() {
            let under_way = self.under_way.iter().filter(|trace| trace.script.account == account.to_string()).count();
            if under_way < depth && rng.usize(..10) < depth {
                let script = self.some_script(rng, account);
                self.under_way.push(pick(rng, &self.edges).start(&self.cluster, script));
            }
        }
        if rng.u8(..20) == 0 {
            self.cluster.apply(&rng.usize(..TEAM).to_string(), &Command::Admin(rules::credit(rng, 3000)));
        }
        if rng.u8(..12) == 0 {
            rng.choice(&self.under_way).into_iter().filter(|trace| trace.is_alive()).for_each(|trace| trace.leave());
        }
    }

    fn tick(&mut self) {
        self.cluster.tick();
        let now = self.cluster.executor.now();
        for index in (0..self.edges.len()).filter(|index| !self.edges[*index].is_alive.get()).collect::<Vec<_>>() {
            self.cluster.tally.count("crashes of edges");
            self.dead_edges.push((self.edges[index].isolate.id(), now));
            self.edges[index] = self.new_edge();
        }
        for trace in self.under_way.extract_if(.., |trace| !trace.is_alive() || trace.result().is_some()) {
            self.cluster.executor.cancel(trace.task.get());
            self.over.push(trace);
        }
        for (provider, name) in self.providers.iter().map(|provider| provider.borrow()).zip(LEASED) {
            // The cap as the provider itself would see it.
            let working: Vec<_> = self.under_way.iter().filter_map(|trace| trace.working.borrow().clone()).collect();
            provider.model.check_cap(working.iter().filter(|it| it.0 == name).map(|it| it.1.as_str()).collect());
            // A late call may join the queue for up to 30 s more.
            let patience = seconds(if self.cluster.calm.get() == 0 { 31 } else { 70 });
            for (edge, _) in self.dead_edges.iter().filter(|(_, died)| now == *died + patience) {
                assert!(!provider.has_waiters_of(*edge), "a dead edge's waiters are still in the queue");
                self.cluster.tally.count("queues clear of a dead edge");
            }
        }
    }

    fn live(mut self, rng: &mut Rng) {
        let tally = self.cluster.tally.clone();
        let end = tally.times("commands") + LIFE;
        while tally.times("commands") < end {
            self.add_traffic(rng);
            self.tick();
        }
        let deadline = self.cluster.executor.now() + seconds(1200);
        while self.cluster.executor.task_count() > 0 {
            assert!(self.cluster.executor.now() < deadline, "a request never ended");
            self.tick();
        }
        (0..400).for_each(|_| self.tick());
        self.over.iter().for_each(|trace| judge::check(trace, &LEASED, &tally));
        (0..=TEAM).for_each(|account| self.check_books(account));
        self.check_team();
        self.customers.iter().for_each(|customer| customer.borrow_mut().check_all_is_free());
        self.providers.iter().for_each(|provider| provider.borrow_mut().check_all_is_free());
    }

    /// All that was taken has come back, but for what was sent.
    fn check_books(&self, account: usize) {
        let traces = || self.over.iter().filter(|trace| trace.script.account == account.to_string());
        let now = self.cluster.executor.now();
        let report = match self.customers.get(account) {
            Some(customer) => {
                let (report, charged) = customer.borrow_mut().books_at(now);
                assert_eq!(charged, traces().map(|trace| judge::owed(trace).0).sum::<i64>());
                report
            }
            None => {
                self.cluster.apply(&TEAM.to_string(), &Command::Admin(Admin::Read)).reply.into_data().unwrap().tree()
            }
        };
        let (must, may): (Vec<_>, Vec<_>) = traces().map(|trace| judge::counts(trace)).unzip();
        let [must, may] = [must, may].map(|all| all.into_iter().filter(|counts| *counts).count() as u64);
        let counted = report["usage"]["limits"][rules::HOURLY.name]["used"].as_u64().unwrap();
        assert!((must..=may).contains(&counted), "account {account} counts {counted} requests, not {must} to {may}");
        assert_eq!((&report["held"], &report["usage"]["sessions"]["active"]), (&json!(0), &json!(0)));
    }

    /// Each member keeps the plan of its own token, and their taking turns is no change of plan.
    fn check_team(&self) {
        for trace in self.over.iter().filter(|trace| trace.script.account == TEAM.to_string()) {
            let is_refused = matches!(trace.result(), Some(Err(refusal)) if refusal.code == Code::NotInPlan);
            let is_free = trace.script.caller.token_caller().unwrap().plan.is_none();
            assert!(is_free || !is_refused, "{:#?}", trace.events.borrow());
            let waited = trace.time_of(|it| matches!(it, super::script::Event::Account(Command::Wait { .. }, _)));
            waited.into_iter().for_each(|_| self.cluster.tally.count("members that queued"));
        }
        let mut team = self.team.borrow_mut();
        let (outbox, _) = team.machine.outbox().unwrap();
        assert_eq!(outbox.due(Millis(u64::MAX)).filter(|alert| alert.kind == "plan.changed").count(), 0);
    }
}

fn of_a_member(rng: &mut Rng, script: Script, may_talk: bool) -> Script {
    let (id, plan) = pick(rng, &[("ann", Some("pro")), ("bob", Some("basic")), ("cy", None)]);
    let caller = TokenCaller { id: id.into(), plan: plan.map(Into::into), is_guest: false, is_member: true };
    let session = (may_talk && rng.u8(..4) == 0).then(|| SessionAsk { direct: true, ..SessionAsk::default() });
    let own = |demand: &Demand, pool| Demand { limits: vec![rules::HOURLY.name.into()], pool, ..demand.clone() };
    let fallback = script.fallback.clone().filter(|_| session.is_none());
    Script {
        caller: Principal::Token(caller.into()),
        demand: own(&script.demand, (session.is_none() && rng.u8(..4) > 0).then(|| "image".into())),
        fallback: fallback.map(|(demand, targets)| (own(&demand, demand.pool.clone()), targets)),
        idempotency: None,
        keep: None,
        session,
        ..script
    }
}

#[test]
fn whole_requests_keep_every_promise() {
    let tally = Rc::new(Tally::default());
    for_seeds(setting("WEIR_STEPS").unwrap_or(300_000).div_ceil(LIFE), |rng| {
        let before = tally.times("commands");
        Simulation::new(rng, &tally).live(rng);
        if before / PROGRESS < tally.times("commands") / PROGRESS {
            println!("{} commands have been checked", tally.times("commands"));
        }
    });
    let expected = "commands, crashes of actors, crashes of edges, queues clear of a dead edge, members that queued, \
        attempts after a fault, requests that spent nothing, free requests, charged hang-ups, charged requests, \
        fallbacks from an upstream that is out of service, refusals by a whole list, \
        leases that lapsed unsent, grants, refusals, grants by poll, refusals by poll, no capacity now, stale ids, \
        lapsed offers, fairness checks, room kept for a larger request, queued, insufficient_balance, per_user, \
        monthly, charges to included credit, charges to an earlier month, months whose credit lapsed, \
        months whose credit was used up, replayed, in_progress, conflict, not_replayable, fallbacks, fallbacks refused";
    tally.assert_reached(expected, if tally.times("commands") < 300_000 { 0 } else { 10 });
}
