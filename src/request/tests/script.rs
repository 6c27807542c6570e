//! A request whose upstreams do as a script says, its driver, and a trace of all that happened to it.

use super::cluster::{Cluster, Link};
use super::*;
use crate::base::race::race;
use crate::meter::{Charge, Ending, ReplyEnd};
use crate::policy::route::HangUp;
use crate::policy::upstream::Target;
use crate::protocol::principal::Principal;
use crate::protocol::session::{Reason, SessionAsk, TokenBill};
use crate::request::isolate::Signal;
use crate::request::job::{Fault, Job, Metered, ReplyTerms, Retry, Terms, origin_error};
use crate::request::life::{self, End};
use crate::request::placement::Endpoint;
use crate::request::reservation::{Admitted, Reservation};
use crate::request::world::World;
use crate::sim::edge::{VirtualEdge, VirtualRequest};
use crate::sim::executor::{Executor, TaskId};
use crate::sim::flag::Flag;

/// What an upstream does with one attempt, after the script's `delay`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Act {
    Answers,
    /// With its own price, or a job that goes on.
    AnswersWith(Option<Micros>, Option<Millis>),
    /// With usage that costs this, as when it is cached or of another tier.
    AnswersAt(Micros),
    /// With a 4xx.
    Rejects,
    BreaksOff,
    /// It closes its reply cleanly, before the answer is whole. It may name its own price.
    EndsUnfinished(Option<Micros>),
    /// It begins its reply, and never goes on.
    Stalls,
    Fails(Observation),
    NeverAnswers,
}

#[derive(Clone)]
pub struct Script {
    pub account: String,
    pub caller: Principal,
    pub demand: Demand,
    pub targets: Vec<&'static str>,
    pub fallback: Option<(Demand, Vec<&'static str>)>,
    pub sticky: bool,
    pub hang_up: HangUp,
    pub idempotency: Option<Idempotency>,
    pub keep: Option<Keep>,
    pub session: Option<SessionAsk>,
    /// For each attempt in turn. Further ones are answered.
    pub acts: Vec<Act>,
    /// Until a reply's head, and from then until its end.
    pub delay: Millis,
    pub length: Millis,
    pub uses: Usage,
    pub reads_slowly: bool,
    /// A session's running totals, of which the last is reported after its end.
    pub reports: Vec<TokenBill>,
    /// The number of the step at which its client leaves, or its edge dies.
    pub leaves_at: Option<usize>,
    pub dies_at: Option<usize>,
}

#[derive(Clone, Debug)]
pub enum Event {
    /// Without a reply as the request sends it, and with one each time that it arrives.
    Account(Command, Option<Reply>),
    Upstream(String, UpstreamCommand, Option<UpstreamReply>),
    Answered,
    /// The upstream that has just been asked is paused, or has its daily cap spent.
    OutOfService,
    Sent {
        upstream: String,
        credential: String,
        model: String,
        retry: Retry,
    },
    Replied,
    AskedForFallback,
    Left,
    Ended(Result<End, Refusal>),
}

pub struct Trace {
    pub script: Script,
    pub events: RefCell<Vec<(Millis, Event)>>,
    steps: Cell<usize>,
    pub met_fault: Cell<bool>,
    /// The upstream and the credential that are working on it.
    pub working: RefCell<Option<(String, String)>>,
    pub edge_is_alive: Rc<Cell<bool>>,
    pub task: Cell<TaskId>,
    client_gone: RefCell<Flag>,
    executor: Executor,
}

impl Trace {
    pub fn is_alive(&self) -> bool {
        self.edge_is_alive.get()
    }

    pub fn record(&self, event: Event) {
        self.events.borrow_mut().push((self.executor.now(), event));
    }

    /// For what the request does itself.
    pub fn step(&self, event: Event) {
        if !self.is_alive() {
            return;
        }
        self.record(event);
        let step = Some(self.steps.replace(self.steps.get() + 1));
        if step == self.script.leaves_at {
            self.leave();
        }
        self.edge_is_alive.set(step != self.script.dies_at);
    }

    pub fn leave(&self) {
        if !self.has_left() && self.result().is_none() {
            self.record(Event::Left);
            self.client_gone.borrow().fire();
        }
    }

    pub fn has_left(&self) -> bool {
        self.client_gone.borrow().has_fired()
    }

    pub fn step_count(&self) -> usize {
        self.steps.get()
    }

    pub fn find<T>(&self, pick: impl Fn(&Event) -> Option<T>) -> Vec<T> {
        self.events.borrow().iter().filter_map(|(_, event)| pick(event)).collect()
    }

    pub fn time_of(&self, is_it: impl Fn(&Event) -> bool) -> Option<Millis> {
        self.events.borrow().iter().find(|(_, event)| is_it(event)).map(|(time, _)| *time)
    }

    /// The upstream and the model of each attempt.
    pub fn attempts(&self) -> Vec<(String, String)> {
        self.find(|event| match event {
            Event::Sent { upstream, model, .. } => Some((upstream.clone(), model.clone())),
            _ => None,
        })
    }

    pub fn result(&self) -> Option<Result<End, Refusal>> {
        self.find(|event| if let Event::Ended(result) = event { Some(result.clone()) } else { None }).pop()
    }
}

/// The script under one of its models.
struct Scripted {
    trace: Rc<Trace>,
    demand: Demand,
    targets: Vec<Target>,
}

/// Dropping it stops the upstream's work.
struct Work(Rc<Trace>);

impl Drop for Work {
    fn drop(&mut self) {
        self.0.working.take();
    }
}

struct ScriptedReply {
    act: Act,
    charge: Charge,
    is_recorded: bool,
    is_read_slowly: bool,
}

impl Scripted {
    fn new(trace: &Rc<Trace>, demand: &Demand, targets: &[&str]) -> Self {
        let targets = targets.iter().map(|name| Target { upstream: name.to_string(), model: None }).collect();
        Self { trace: trace.clone(), demand: demand.clone(), targets }
    }

    fn charge(&self, usage: Usage) -> Charge {
        Charge { usage, cost: self.demand.price.of_usage(usage), ..Charge::default() }
    }
}

impl Job for Scripted {
    type Reply = (ScriptedReply, Work);

    fn terms(&self) -> Terms<'_> {
        let script = &self.trace.script;
        Terms {
            demand: &self.demand,
            targets: &self.targets,
            sticky: script.sticky,
            hang_up: script.hang_up,
            timeout: Some(seconds(45)),
            has_fallback: script.fallback.is_some(),
            idempotency_key: script.idempotency.as_ref().map(|it| it.key.as_str()),
            session: script.session.as_ref(),
        }
    }

    fn send(&self, to: &Endpoint, retry: Retry) -> Result<impl Future<Output = Result<Self::Reply, Fault>>, Refusal> {
        let trace = &self.trace;
        let (upstream, credential) = (to.destination.upstream.name.clone(), to.credential.clone());
        assert_eq!(to.secret.as_deref().unwrap_or_default(), credential, "another credential's secret");
        let act = trace.script.acts.get(trace.attempts().len()).copied().unwrap_or(Act::Answers);
        trace.working.replace(trace.is_alive().then(|| (upstream.clone(), credential.clone())));
        trace.step(Event::Sent { upstream, credential, model: self.demand.model.clone(), retry });
        let work = Work(trace.clone());
        Ok(async move {
            trace.executor.sleep(if act == Act::NeverAnswers { Millis::DAY } else { trace.script.delay }).await;
            trace.step(Event::Replied);
            let refusal = match act {
                Act::Fails(Observation::RateLimited(wait)) => out_of_service(wait),
                _ => origin_error("failed"),
            };
            let is_recorded = trace.script.idempotency.is_some();
            match act {
                Act::Fails(observed) => Err(Fault { observed: Some(observed), refusal }),
                Act::Rejects if trace.script.session.is_some() => Err(Fault { observed: None, refusal }),
                _ => {
                    let (charge, is_read_slowly) = (self.charge(trace.script.uses), trace.script.reads_slowly);
                    Ok((ScriptedReply { act, charge, is_recorded, is_read_slowly }, work))
                }
            }
        })
    }

    fn fallback(&self) -> Option<Self> {
        self.trace.step(Event::AskedForFallback);
        self.trace.script.fallback.as_ref().map(|(demand, targets)| Self::new(&self.trace, demand, targets))
    }

    fn charge_unanswered(&self, _: Ending) -> Option<Charge> {
        Some(self.charge(Usage { input: self.demand.input, ..Usage::NONE }))
    }
}

impl Metered for ScriptedReply {
    fn terms(&self) -> ReplyTerms {
        let (cost, hold) = match self.act {
            Act::AnswersWith(cost, hold) => (cost, hold),
            Act::EndsUnfinished(cost) => (cost, None),
            _ => (None, None),
        };
        ReplyTerms { is_success: self.act != Act::Rejects, cost, hold }
    }

    fn charge(&self, ending: Ending) -> Option<Charge> {
        let is_unfinished = matches!((self.act, ending), (Act::EndsUnfinished(_), Ending::Whole));
        let end = if is_unfinished { ReplyEnd::BrokenOff } else { ReplyEnd::Finished };
        let cost = if let Act::AnswersAt(cost) = self.act { cost } else { self.charge.cost };
        Some(Charge { end, cost, ..self.charge })
    }

    fn was_held_up(&self) -> bool {
        self.is_read_slowly
    }

    fn tokens_seen(&self) -> Usage {
        self.charge.usage
    }

    fn will_run_again(&self) -> bool {
        self.is_recorded
    }
}

/// An isolate. Once it is dead, nothing that its requests do has any effect.
#[derive(Clone)]
pub struct Edge {
    pub isolate: Rc<VirtualEdge>,
    pub is_alive: Rc<Cell<bool>>,
}

impl Edge {
    pub fn start(&self, cluster: &Rc<Cluster>, script: Script) -> Rc<Trace> {
        let (events, steps, met_fault, working, task, client_gone) = Default::default();
        let (edge_is_alive, executor) = (self.is_alive.clone(), cluster.executor.clone());
        let trace = Trace { script, events, steps, met_fault, working, edge_is_alive, task, client_gone, executor };
        let trace = Rc::new(trace);
        let world = self.isolate.request(Link(cluster.clone(), trace.clone()));
        trace.client_gone.replace(world.client_gone.clone());
        trace.task.set(cluster.executor.spawn(async move {
            let result = drive(&world).await;
            let trace = &world.network.1;
            trace.is_alive().then(|| trace.record(Event::Ended(result)));
        }));
        trace
    }
}

async fn drive(world: &Rc<VirtualRequest<Link>>) -> Result<End, Refusal> {
    let trace = &world.network.1;
    let script = &trace.script;
    let since = world.now();
    let mut admit = Box::new(Admit {
        lease: world.new_id(since),
        caller: script.caller.clone(),
        route: "all".into(),
        demand: script.demand.clone(),
        idempotency: script.idempotency.clone(),
        session: script.session.clone(),
        fingerprint: None,
        definitions: None,
    });
    let grant = match life::admit(world, &script.account, &mut admit).await?.reply {
        Reply::Admitted(grant) => grant,
        other => return Err(other.into_refusal()),
    };
    let job = Scripted::new(trace, &script.demand, &script.targets);
    let admitted = Admitted { lease: admit.lease, since, grant };
    let reservation = Reservation::new(world, &script.account, Some(admitted), job.terms());
    if let Some(ask) = &script.session {
        return talk(&reservation, &job, ask).await;
    }
    let (reply, work) = reservation.deliver(&job).await?;
    let relay = async {
        world.sleep(if reply.act == Act::Stalls { Millis::DAY } else { script.length }).await;
        if reply.act == Act::BreaksOff { End::UpstreamBroke } else { End::Whole }
    };
    let end = reservation.guard(relay).await.unwrap_or_else(End::Cut);
    drop(work);
    reservation.finish(&reply, end, script.keep.clone().filter(|_| end == End::Whole).map(|keep| keep.reply)).await;
    Ok(end)
}

async fn talk(session: &Reservation<impl World>, job: &Scripted, ask: &SessionAsk) -> Result<End, Refusal> {
    let (_, work) = session.connect(job).await?;
    if let Some(reason) = session.report_opened().await {
        drop(work);
        return Err(session.fail_to_start(reason).await);
    }
    let length = job.trace.script.length;
    let reports = &job.trace.script.reports;
    let closed = async {
        for total in reports.iter().rev().skip(1).rev() {
            match session.charge_tokens(ask, *total).await {
                Ok(is_booked) => assert!(is_booked),
                Err(reason) => return reason,
            }
        }
        session.world.within(length, session.world.hang_up()).await;
        Reason::ClientClosed
    };
    let report = || SocketEvent::Watch { quiet_for: Millis::ZERO, idle_for: None };
    let reason = race(closed, session.keep_session(ask, report)).await;
    drop(work);
    if let Some(total) = reports.last() {
        session.charge_last_tokens(*total).await;
    }
    session.end_at_account(reason).await;
    session.end_at_upstream(ask, length, reports.last().copied().unwrap_or_default()).await;
    Ok(End::Whole)
}
