//! One account and a few upstreams, with no faults but those that a test makes.

use super::cluster::{Cluster, Link, TICK, host};
use super::machines::Plain;
use super::script::{Act, Edge, Event, Script, Trace};
use super::*;
use crate::account::Account;
use crate::policy::Policy;
use crate::policy::price::Price;
use crate::policy::route::HangUp;
use crate::request::life::release_held;
use crate::sim::edge::VirtualEdge;
use crate::upstream::Upstream;

/// Of a request, in micro-dollars.
pub const PRICE: i64 = 1000;
pub const FAILS: Act = Act::Fails(Observation::Failed);

const POLICY: &str = r#"
version = 1
billing.signup_grant = 1
sessions = {}
routes.all.match = ["POST /*"]
limits.daily = { count = "requests", per = "1d", window = "fixed" }
limits.per_model = { count = "requests", per = "1d", window = "fixed", by = "model" }
limits.tokens = { count = "tokens", per = "1d" }
limits.usd = { count = "usd", per = "1d" }
pools = { jobs = {}, closed = {} }
plans.free = { min_deposit = 0, limits = { daily = 99, per_model = 99, tokens = 9999, usd = 9 }, pools = { jobs = { slots = 1, queue = 9 }, closed.slots = 0 } }

[upstreams]
gpu = { url = "https://gpu.example", slots = 1, queue = 10, max_wait = "5m" }
spare = { url = "https://spare.example", slots = 1 }
metered = { url = "https://metered.example", limits = { tokens = 1000, usd = 1 } }
capped = { url = "https://capped.example", limits.daily = 1 }
keys = { url = "https://keys.example", secrets = ["A", "B", "C"] }
single = { url = "https://single.example", secrets = ["A"] }
"#;

/// A request for the model `best`, whose upstreams answer after a second.
pub fn script(targets: &[&'static str]) -> Script {
    let demand = Demand {
        limits: vec!["daily".into(), "per_model".into()],
        model: "best".into(),
        price: Price { request: Some(Micros(PRICE)), ..Price::default() },
        input: Tokens(10),
        output: Tokens(50),
        ..Demand::default()
    };
    Script {
        account: "acme".into(),
        caller: key(0).into(),
        demand,
        targets: targets.into(),
        fallback: None,
        sticky: false,
        hang_up: HangUp::Stop,
        idempotency: None,
        keep: None,
        session: None,
        acts: Vec::new(),
        delay: seconds(1),
        length: seconds(1),
        uses: Usage { input: Tokens(10), output: Tokens(5), ..Usage::NONE },
        reads_slowly: false,
        reports: Vec::new(),
        leaves_at: None,
        dies_at: None,
    }
}

pub struct Rig {
    cluster: Rc<Cluster>,
    policy: Rc<Policy>,
    upstreams: Vec<Rc<RefCell<Plain<Upstream>>>>,
    edges: [Edge; 2],
}

impl Rig {
    pub fn new() -> Self {
        Self::with("")
    }

    /// With further keys at the top of the policy.
    pub fn with(top: &str) -> Self {
        let policy = load(&[top, POLICY].concat());
        let all: Vec<_> = policy.all_upstreams().cloned().collect();
        let upstreams: Vec<_> = all.iter().map(|_| Plain::new(&policy)).collect();
        let mut cluster = Cluster::new(Rng::with_seed(0), &Rc::default());
        cluster.accounts.extend([host("acme", &Plain::<Account>::new(&policy))]);
        cluster.upstreams.extend(all.iter().zip(&upstreams).map(|(it, machine)| host(&it.name, machine)));
        cluster.apply("acme", &Command::Admin(Admin::Configure { changes: json!({}) }));
        cluster.apply("acme", &Command::Admin(Admin::AddKey { hash: key(0), hint: String::new(), fields: json!({}) }));
        let edge = |number| Edge {
            isolate: VirtualEdge::new(&cluster.executor, &policy, &all, number),
            is_alive: Rc::new(Cell::new(true)),
        };
        Self { edges: [0, 1].map(edge), cluster: Rc::new(cluster), policy, upstreams }
    }

    /// It goes as far as it can with no time passing.
    pub fn start(&mut self, script: Script) -> Rc<Trace> {
        self.start_on(0, script)
    }

    pub fn start_elsewhere(&mut self, script: Script) -> Rc<Trace> {
        self.start_on(1, script)
    }

    fn start_on(&mut self, edge: usize, script: Script) -> Rc<Trace> {
        let trace = self.edges[edge].start(&self.cluster, script);
        self.cluster.executor.run_until(self.cluster.executor.now());
        trace
    }

    /// To its end.
    pub fn run(&mut self, script: Script) -> Rc<Trace> {
        let trace = self.start(script);
        assert!((0..2000).any(|_| trace.result().is_some() || (self.cluster.tick(), false).1), "it never ended");
        trace
    }

    pub fn pass(&mut self, span: Millis) {
        (0..span.0 / TICK.0).for_each(|_| self.cluster.tick());
    }

    pub fn silence(&mut self, actor: &str) {
        self.cluster.silent.borrow_mut().push(actor.into());
    }

    pub fn heal(&mut self) {
        self.cluster.silent.take();
    }

    /// As the admin API does it for a held job's origin.
    pub fn settle_job(&mut self, job: &Rc<Trace>) {
        let lease = job.find(|event| match event {
            Event::Account(Command::Admit(admit), _) => Some(admit.lease),
            _ => None,
        });
        let settle = Admin::SettleJob { lease: lease[0], fields: json!({ "outcome": "done" }) };
        let answer = self.cluster.apply("acme", &Command::Admin(settle));
        assert!(matches!(answer.reply, Reply::Data(_) | Reply::Done), "{answer:?}");
        let world = self.edges[0].isolate.request(Link(self.cluster.clone(), job.clone()));
        self.cluster.executor.spawn(async move { release_held(&world, answer.released).await });
        self.pass(TICK);
    }

    pub fn restart_upstreams(&mut self) {
        self.upstreams.iter().for_each(|upstream| upstream.borrow_mut().restart());
    }

    pub fn kill_everything(&mut self) {
        self.edges.iter().for_each(|edge| edge.is_alive.set(false));
        self.restart_upstreams();
    }

    pub fn account(&self, pointer: &str) -> Json {
        let report = self.cluster.apply("acme", &Command::Admin(Admin::Read)).reply.into_data().unwrap().tree();
        report.pointer(pointer).expect(pointer).clone()
    }

    /// The requests that the account counts, and the micro-dollars that it has been charged.
    pub fn spent(&self) -> (u64, i64) {
        let balance = Micros::from_usd(self.account("/balance").as_f64().unwrap()).unwrap();
        (self.account("/usage/limits/daily/used").as_u64().unwrap(), 1_000_000 - balance.0)
    }

    pub fn upstream(&self, name: &str, pointer: &str) -> Json {
        let capacity = self.policy.upstream(name).unwrap().capacity.clone();
        let report = UpstreamCommand::Report { upstream: name.into(), capacity, unset: Vec::new() };
        let UpstreamReply::Data(report) = self.cluster.apply(name, &report) else { panic!("no report") };
        report.pointer(pointer).expect(pointer).clone()
    }

    /// The upstream and the model of each attempt.
    pub fn route(trace: &Trace) -> Vec<String> {
        trace.attempts().into_iter().map(|(upstream, model)| format!("{upstream} {model}")).collect()
    }

    /// Until its first attempt.
    pub fn wait(trace: &Trace) -> Millis {
        trace.time_of(|event| matches!(event, Event::Sent { .. })).unwrap() - trace.time_of(|_| true).unwrap()
    }

    #[track_caller]
    pub fn code(trace: &Trace) -> Code {
        trace.result().unwrap().unwrap_err().code
    }
}
