//! One request's way to one actor. Every call has a deadline.

use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::http::request::Request;
use crate::edge::http::response::Rejection;
use crate::host::{self, io};
use crate::lease::lifetime::RENEWAL_INTERVAL;
use crate::protocol::command::Command;
use crate::protocol::directory::{OVERVIEW, Query, shard_of};
use crate::protocol::upstream;
use crate::protocol::wire::{self, Message, Urgency};
use js_sys::Promise;
use std::marker::PhantomData;
use std::rc::Rc;
use wasm_bindgen::JsValue;

/// `M` is the kind of command that the actor takes.
pub struct Stub<M> {
    pub request: Rc<Request>,
    pub name: String,
    namespace: fn(&Request) -> &JsValue,
    takes: PhantomData<M>,
}

pub type AccountStub = Stub<Command>;
pub type DirectoryStub = Stub<Query>;
pub type UpstreamStub = Stub<upstream::UpstreamCommand>;

/// The actor did not answer. The command may still have been applied.
#[derive(Clone, Copy, PartialEq)]
pub enum Unreachable {
    Failed,
    /// Not within the deadline.
    Silent,
    /// It did not take the command.
    Overloaded,
}

impl From<Unreachable> for Refusal {
    fn from(_: Unreachable) -> Self {
        Self::unavailable()
    }
}

impl From<Unreachable> for Box<Rejection> {
    fn from(_: Unreachable) -> Self {
        Rejection::last_word(Refusal::unavailable())
    }
}

impl AccountStub {
    pub fn new(request: &Rc<Request>, account: &str) -> Self {
        Self::in_namespace(request, |request| &request.config.accounts, account.into())
    }
}

impl DirectoryStub {
    /// The shard that `name` belongs to.
    pub fn of(request: &Rc<Request>, name: &str) -> Self {
        Self::shard(request, shard_of(name))
    }

    pub fn overview(request: &Rc<Request>) -> Self {
        Self::in_namespace(request, |request| &request.config.directory, OVERVIEW.into())
    }

    pub fn shard(request: &Rc<Request>, shard: u8) -> Self {
        Self::in_namespace(request, |request| &request.config.directory, shard.to_string())
    }
}

impl UpstreamStub {
    pub fn new(request: &Rc<Request>, upstream: &str) -> Self {
        Self::in_namespace(request, |request| &request.config.upstreams, upstream.into())
    }
}

impl<M: Message> Stub<M> {
    fn in_namespace(request: &Rc<Request>, namespace: fn(&Request) -> &JsValue, name: String) -> Self {
        Self { request: request.clone(), name, namespace, takes: PhantomData }
    }

    pub async fn ask(&self, command: &M) -> Result<M::Answer, Unreachable> {
        self.ask_near(command, None).await
    }

    /// The hint counts only in the first call that an actor ever gets.
    pub async fn ask_near(&self, command: &M, location_hint: Option<&str>) -> Result<M::Answer, Unreachable> {
        let poll = if command.waits_on().is_some() { RENEWAL_INTERVAL } else { Millis::ZERO };
        let timeout = (self.request.config.policy.actor_timeout + poll).0 as f64;
        let text = wire::encode(command, Urgency::Awaited, host::now());
        let namespace = (self.namespace)(&self.request);
        let sent = io::call_actor(namespace, &self.name, &text, timeout, carriage(command), location_hint);
        self.read(sent).await
    }

    /// Sends a command that must arrive, and repeats it in the background until it has. Gives the first attempt.
    pub fn post(&self, command: &M, urgency: Urgency) -> Promise {
        let timeout = self.request.config.policy.actor_timeout.0 as f64;
        let text = wire::encode(command, urgency, host::now());
        let namespace = (self.namespace)(&self.request);
        let carriage = carriage(command) | if urgency == Urgency::Unhurried { UNHURRIED } else { 0 };
        io::deliver(&self.request.client, namespace, &self.name, &text, timeout, carriage)
    }

    /// As [`Self::post`]. One that is awaited returns after the first attempt, with the answer if that had one.
    pub async fn deliver(&self, command: &M, urgency: Urgency) -> Option<M::Answer> {
        let first = self.post(command, urgency);
        if urgency == Urgency::Awaited { self.read(first).await.ok() } else { None }
    }

    async fn read(&self, sent: Promise) -> Result<M::Answer, Unreachable> {
        let answer =
            host::settled(sent).await.map_err(|error| self.failed(kind_of(&error), &host::describe(&error)))?;
        let answer = answer.as_string().unwrap_or_default();
        serde_json::from_str(&answer).map_err(|_| self.failed(Unreachable::Failed, "its answer cannot be read"))
    }

    fn failed(&self, kind: Unreachable, cause: &str) -> Unreachable {
        self.request.log.note(format!("a call to an actor failed: {cause}"));
        kind
    }
}

/// With those of [`carriage`], the flags of `worker/courier.js`.
const UNHURRIED: u8 = 1 << 3;

fn carriage(command: &impl Message) -> u8 {
    u8::from(command.is_batchable()) | u8::from(command.is_bulky()) << 1 | u8::from(command.is_vital()) << 2
}

fn kind_of(error: &JsValue) -> Unreachable {
    let says = |flag: &str| js_sys::Reflect::get(error, &flag.into()).is_ok_and(|value| value.is_truthy());
    match (says("overloaded"), says("silent")) {
        (true, _) => Unreachable::Overloaded,
        (_, true) => Unreachable::Silent,
        _ => Unreachable::Failed,
    }
}
