//! Actors behind a network that loses, repeats and delays calls, and crashes the actors that they reach.

use super::script::{Event, Trace};
use super::*;
use crate::base::race::race;
use crate::lease::lifetime::RENEWAL_INTERVAL;
use crate::protocol::wire::{Message, Urgency};
use crate::request::isolate::Signal;
use crate::request::world::{Rpc, Unreachable};
use crate::sim::executor::Executor;
use crate::sim::flag::{Flag, LongPolls};

/// Calls arrive only on a tick, which is wider than a cell of any window here, so that the models can be exact.
pub const TICK: Millis = Millis(250);
/// As the RPC client has them.
const TIMEOUT: Millis = Millis::seconds(5);
const PERSISTENCE: Millis = Millis::seconds(25);

/// A real state machine, with whatever watches over it.
pub trait Backend<M: Message> {
    fn apply(&mut self, command: &M, now: Millis, tally: &Tally) -> M::Answer;

    /// Applies the command, and loses all that it changed.
    fn crash_during(&mut self, command: &M, now: Millis, tally: &Tally);

    /// Runs its timer, if that is due.
    fn pass_to(&mut self, _now: Millis, _: &Tally) {}

    fn take_woken(&mut self) -> Vec<LeaseId>;

    /// Whether it is paused for this command, or has a limit spent for the day.
    fn is_out_of_service(&self, _: &M) -> bool {
        false
    }
}

pub struct Host<M> {
    pub backend: Rc<RefCell<dyn Backend<M>>>,
    polls: LongPolls,
}

pub fn host<M: Message>(name: &str, backend: &Rc<RefCell<impl Backend<M> + 'static>>) -> (String, Host<M>) {
    (name.into(), Host { backend: backend.clone(), polls: LongPolls::default() })
}

pub struct Cluster {
    pub executor: Executor,
    pub rng: RefCell<Rng>,
    /// About one message in this many meets a fault. Zero for none.
    pub calm: Cell<u32>,
    /// The actors that no call reaches.
    pub silent: RefCell<Vec<String>>,
    pub tally: Rc<Tally>,
    pub accounts: BTreeMap<String, Host<Command>>,
    pub upstreams: BTreeMap<String, Host<UpstreamCommand>>,
}

/// The commands of one kind of actor.
pub trait Routed: Message<Answer: Clone> + Clone + 'static {
    fn host<'a>(cluster: &'a Cluster, name: &str) -> &'a Host<Self>;

    fn poll_time(answer: &Self::Answer) -> Option<Millis>;

    fn event(self, actor: &str, answer: Option<Self::Answer>) -> Event;
}

impl Routed for Command {
    fn host<'a>(cluster: &'a Cluster, name: &str) -> &'a Host<Self> {
        &cluster.accounts[name]
    }

    fn poll_time(answer: &Answer) -> Option<Millis> {
        if let Reply::Waiting(span) = answer.reply { Some(span) } else { None }
    }

    fn event(self, _: &str, answer: Option<Answer>) -> Event {
        Event::Account(self, answer.map(|answer| answer.reply))
    }
}

impl Routed for UpstreamCommand {
    fn host<'a>(cluster: &'a Cluster, name: &str) -> &'a Host<Self> {
        &cluster.upstreams[name]
    }

    fn poll_time(reply: &UpstreamReply) -> Option<Millis> {
        if let UpstreamReply::Waiting(span) = reply { Some(*span) } else { None }
    }

    fn event(self, actor: &str, reply: Option<UpstreamReply>) -> Event {
        Event::Upstream(actor.into(), self, reply)
    }
}

impl Cluster {
    pub fn new(rng: Rng, tally: &Rc<Tally>) -> Self {
        let executor = Executor::default();
        executor.run_until(START);
        let (calm, silent, accounts, upstreams) = Default::default();
        Self { executor, rng: rng.into(), calm, silent, tally: tally.clone(), accounts, upstreams }
    }

    pub fn tick(&self) {
        let now = self.executor.now() + TICK;
        self.executor.run_until(now);
        self.accounts.values().for_each(|host| self.run_timer(host));
        self.upstreams.values().for_each(|host| self.run_timer(host));
        self.executor.run_until(now);
    }

    fn run_timer<M: Message>(&self, host: &Host<M>) {
        let mut backend = host.backend.borrow_mut();
        backend.pass_to(self.executor.now(), &self.tally);
        host.polls.wake(backend.take_woken());
    }

    /// From outside any request, and with no fault.
    pub fn apply<M: Routed>(&self, actor: &str, command: &M) -> M::Answer {
        let host = M::host(self, actor);
        let mut backend = host.backend.borrow_mut();
        let answer = backend.apply(command, self.executor.now(), &self.tally);
        host.polls.wake(backend.take_woken());
        self.tally.count("commands");
        answer
    }
}

/// One request's way to the actors.
#[derive(Clone)]
pub struct Link(pub Rc<Cluster>, pub Rc<Trace>);

impl Link {
    fn has_fault(&self, rarity: u32) -> bool {
        let calm = self.0.calm.get();
        let has_fault = calm > 0 && self.0.rng.borrow_mut().u32(..calm * rarity) == 0;
        self.1.met_fault.update(|met| met || has_fault);
        has_fault
    }

    /// How long each copy of a message takes.
    fn delays(&self) -> Vec<Millis> {
        let choose = |options: &[u64]| pick(&mut self.0.rng.borrow_mut(), options);
        let to_tick = Millis((TICK.0 - self.0.executor.now().0 % TICK.0) % TICK.0);
        let copies = if self.has_fault(1) { choose(&[0, 2]) } else { 1 };
        let ticks = |_| if self.has_fault(1) { choose(&[1, 2, 9, 30, 140]) } else { 0 };
        (0..copies).map(ticks).map(|ticks| to_tick + TICK.times(ticks)).collect()
    }

    async fn arrive<M: Routed>(&self, actor: &str, command: &M) -> Result<M::Answer, Unreachable> {
        let Self(cluster, trace) = self;
        let host = M::host(cluster, actor);
        if self.has_fault(40) {
            cluster.tally.count("crashes of actors");
            host.backend.borrow_mut().crash_during(command, cluster.executor.now(), &cluster.tally);
            host.polls.wake_all();
            return Err(Unreachable::Failed);
        }
        let answer = cluster.apply(actor, command);
        if host.backend.borrow().is_out_of_service(command) {
            trace.record(Event::OutOfService);
        }
        trace.record(command.clone().event(actor, Some(answer.clone())));
        if let Some((id, span)) = command.waits_on().zip(M::poll_time(&answer)) {
            host.polls.park(&cluster.executor, id, span).await;
        }
        Ok(answer)
    }

    /// Sends it at once. A dead edge sends nothing.
    fn call<M: Routed>(
        &self,
        actor: &str,
        command: &M,
    ) -> impl Future<Output = Result<M::Answer, Unreachable>> + use<M> {
        let executor = &self.0.executor;
        let (slot, answered) = (Rc::new(RefCell::new(None)), Flag::default());
        let gets_through = self.1.is_alive() && !self.0.silent.borrow().iter().any(|name| name == actor);
        for delay in if gets_through { self.delays() } else { Vec::new() } {
            let (link, actor, command) = (self.clone(), actor.to_string(), command.clone());
            let (slot, answered, on_its_way) = (slot.clone(), answered.clone(), executor.sleep(delay));
            executor.spawn(async move {
                on_its_way.await;
                let answer = link.arrive(&actor, &command).await;
                let Some(delay) = link.delays().pop() else { return };
                link.0.executor.sleep(delay).await;
                slot.borrow_mut().get_or_insert(answer);
                answered.fire();
            });
        }
        let deadline = executor.sleep(TIMEOUT + command.waits_on().map_or(Millis::ZERO, |_| RENEWAL_INTERVAL));
        async move {
            race(answered.fired(), deadline).await;
            slot.take().unwrap_or(Err(Unreachable::Silent))
        }
    }
}

impl<M: Routed> Rpc<M> for Link {
    async fn ask(&self, actor: &str, command: &M) -> Result<M::Answer, Unreachable> {
        self.1.step(command.clone().event(actor, None));
        let answer = self.call(actor, command).await;
        self.1.step(Event::Answered);
        answer
    }

    fn post(&self, actor: &str, command: &M, _: Urgency) -> impl Future<Output = Option<M::Answer>> {
        self.1.step(command.clone().event(actor, None));
        let first = self.call(actor, command);
        let (link, actor, command) = (self.clone(), actor.to_string(), command.clone());
        let (tell, told) = futures_channel::oneshot::channel();
        let give_up_at = self.0.executor.now() + PERSISTENCE;
        self.0.executor.spawn(async move {
            let mut answer = first.await.ok();
            _ = tell.send(answer.clone());
            while answer.is_none() && link.0.executor.now() < give_up_at {
                link.0.executor.sleep(seconds(1)).await;
                answer = link.call(&actor, &command).await.ok();
            }
        });
        async { told.await.ok().flatten() }
    }
}
