//! One request's way to one actor. Every call has a deadline.

use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::config::Config;
use crate::edge::http::request::Request;
use crate::edge::http::response::Rejection;
use crate::host::{self, io};
use crate::lease::lifetime::RENEWAL_INTERVAL;
use crate::protocol::command::Command;
use crate::protocol::directory::{OVERVIEW, Query, shard_of};
use crate::protocol::upstream::UpstreamCommand;
use crate::protocol::wire::{self, Message, Urgency};
use crate::request::world::Unreachable;
use js_sys::Promise;
use std::marker::PhantomData;
use std::rc::Rc;
use wasm_bindgen::JsValue;

/// The commands of one class of Durable Object.
pub trait Addressed: Message {
    fn namespace(config: &Config) -> &JsValue;
}

impl Addressed for Command {
    fn namespace(config: &Config) -> &JsValue {
        &config.accounts
    }
}

impl Addressed for Query {
    fn namespace(config: &Config) -> &JsValue {
        &config.directory
    }
}

impl Addressed for UpstreamCommand {
    fn namespace(config: &Config) -> &JsValue {
        &config.upstreams
    }
}

/// `M` is the kind of command that the actor takes.
pub struct Stub<M> {
    pub request: Rc<Request>,
    pub name: String,
    takes: PhantomData<M>,
}

pub type AccountStub = Stub<Command>;
pub type DirectoryStub = Stub<Query>;

impl From<Unreachable> for Box<Rejection> {
    fn from(_: Unreachable) -> Self {
        Rejection::last_word(Refusal::unavailable())
    }
}

impl DirectoryStub {
    /// The shard that `name` belongs to.
    pub fn of(request: &Rc<Request>, name: &str) -> Self {
        Self::shard(request, shard_of(name))
    }

    pub fn overview(request: &Rc<Request>) -> Self {
        Self::new(request, OVERVIEW)
    }

    pub fn shard(request: &Rc<Request>, shard: u8) -> Self {
        Self::new(request, &shard.to_string())
    }
}

impl<M: Addressed> Stub<M> {
    pub fn new(request: &Rc<Request>, name: &str) -> Self {
        Self { request: request.clone(), name: name.into(), takes: PhantomData }
    }

    pub async fn ask(&self, command: &M) -> Result<M::Answer, Unreachable> {
        self.ask_near(command, None).await
    }

    pub async fn ask_near(&self, command: &M, location_hint: Option<&str>) -> Result<M::Answer, Unreachable> {
        ask(&self.request, &self.name, command, location_hint).await
    }
}

/// The hint counts only in the first call that an actor ever gets.
pub async fn ask<M: Addressed>(
    request: &Request,
    actor: &str,
    command: &M,
    location_hint: Option<&str>,
) -> Result<M::Answer, Unreachable> {
    let poll = if command.waits_on().is_some() { RENEWAL_INTERVAL } else { Millis::ZERO };
    let timeout = (request.config.policy.actor_timeout + poll).0 as f64;
    let text = wire::encode(command, Urgency::Awaited, host::now());
    let sent = io::call_actor(M::namespace(&request.config), actor, &text, timeout, flags(command), location_hint);
    read::<M>(request, sent).await
}

/// As [`crate::request::world::Rpc::post`].
pub fn post<'a, M: Addressed>(
    request: &'a Request,
    actor: &str,
    command: &M,
    urgency: Urgency,
) -> impl Future<Output = Option<M::Answer>> + use<'a, M> {
    let timeout = request.config.policy.actor_timeout.0 as f64;
    let text = wire::encode(command, urgency, host::now());
    let flags = flags(command) | if urgency == Urgency::Unhurried { UNHURRIED } else { 0 };
    let first_try = io::deliver(&request.client, M::namespace(&request.config), actor, &text, timeout, flags);
    async move { read::<M>(request, first_try).await.ok() }
}

async fn read<M: Message>(request: &Request, sent: Promise) -> Result<M::Answer, Unreachable> {
    let failed = |kind, cause: &str| {
        request.log.note(format!("a call to an actor failed: {cause}"));
        kind
    };
    let answer = host::settled(sent).await.map_err(|error| failed(kind_of(&error), &host::describe(&error)))?;
    let answer = answer.as_string().unwrap_or_default();
    serde_json::from_str(&answer).map_err(|_| failed(Unreachable::Failed, "its answer cannot be read"))
}

/// With those of [`flags`], what the RPC client in `worker/` is told of a command.
const UNHURRIED: u8 = 1 << 3;

fn flags(command: &impl Message) -> u8 {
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
