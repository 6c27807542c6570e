//! An isolate and its requests, on the virtual clock.

use super::executor::Executor;
use super::flag::Flag;
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::upstream::Upstream;
use crate::protocol::command::Command;
use crate::protocol::upstream::UpstreamCommand;
use crate::protocol::wire::{Message, Urgency};
use crate::request::destination::{Credential, Destination};
use crate::request::isolate::{Isolate, Signal};
use crate::request::log::Log;
use crate::request::world::{Rpc, Unreachable, World};
use std::cell::Cell;
use std::rc::Rc;

pub struct VirtualEdge {
    pub executor: Executor,
    pub policy: Rc<Policy>,
    destinations: Vec<Rc<Destination>>,
    isolate: Isolate<Flag>,
    last_id: Cell<u128>,
}

impl VirtualEdge {
    /// Each of `upstreams` has an address and all its secrets, and the origin comes first. No two edges share a `number`.
    pub fn new(executor: &Executor, policy: &Rc<Policy>, upstreams: &[Upstream], number: u32) -> Rc<Self> {
        let mut destinations: Vec<Rc<Destination>> = Vec::new();
        for upstream in upstreams {
            let names = &upstream.capacity.credentials;
            let names = names.iter().cloned().chain(names.is_empty().then(String::new));
            destinations.push(Rc::new(Destination {
                upstream: upstream.clone(),
                url: Some(String::new()),
                credentials: names.map(|name| Credential { secret: Some(name.as_str().into()), name }).collect(),
                behind: destinations.first().filter(|_| upstream.is_behind_origin()).cloned(),
            }));
        }
        let first_id = u128::from(number) << 48;
        Rc::new(Self {
            executor: executor.clone(),
            policy: policy.clone(),
            destinations,
            isolate: Isolate::new(LeaseId::new(executor.now(), first_id)),
            last_id: Cell::new(first_id),
        })
    }

    #[cfg(test)]
    pub fn id(&self) -> LeaseId {
        self.isolate.id
    }

    pub fn request<N>(self: &Rc<Self>, network: N) -> Rc<VirtualRequest<N>> {
        Rc::new(VirtualRequest { edge: self.clone(), network, log: Log::default(), client_gone: Flag::default() })
    }
}

/// `N` is its way to the actors.
pub struct VirtualRequest<N> {
    pub edge: Rc<VirtualEdge>,
    pub network: N,
    pub log: Log,
    pub client_gone: Flag,
}

impl<M: Message, N: Rpc<M>> Rpc<M> for Rc<VirtualRequest<N>> {
    fn ask(&self, actor: &str, command: &M) -> impl Future<Output = Result<M::Answer, Unreachable>> {
        self.network.ask(actor, command)
    }

    fn post(&self, actor: &str, command: &M, urgency: Urgency) -> impl Future<Output = Option<M::Answer>> {
        self.network.post(actor, command, urgency)
    }
}

impl<N: Rpc<Command> + Rpc<UpstreamCommand>> World for Rc<VirtualRequest<N>> {
    type Signal = Flag;

    fn policy(&self) -> &Policy {
        &self.edge.policy
    }

    fn destination(&self, upstream: &str) -> Option<&Rc<Destination>> {
        self.edge.destinations.iter().find(|destination| destination.upstream.name == upstream)
    }

    fn isolate(&self) -> &Isolate<Flag> {
        &self.edge.isolate
    }

    fn log(&self) -> &Log {
        &self.log
    }

    fn log_error(&self, message: &str) {
        self.log.note(message);
    }

    fn now(&self) -> Millis {
        self.edge.executor.now()
    }

    fn new_id(&self, time: Millis) -> LeaseId {
        self.edge.last_id.update(|id| id + 1);
        LeaseId::new(time, self.edge.last_id.get())
    }

    fn sleep(&self, span: Millis) -> impl Future<Output = ()> {
        self.edge.executor.sleep(span)
    }

    fn hang_up(&self) -> impl Future<Output = ()> {
        self.client_gone.fired()
    }

    fn has_hung_up(&self) -> bool {
        self.client_gone.has_fired()
    }

    fn has_flooded(&self, _: &str) -> bool {
        false
    }
}
