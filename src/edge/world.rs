//! The runtime, as the world in which a request lives.

use super::http::request::Request;
use super::{rpc, throttle};
use crate::base::id::LeaseId;
use crate::base::units::Millis;
use crate::host::{self, io};
use crate::policy::Policy;
use crate::protocol::command::Command;
use crate::protocol::upstream::{UpstreamCommand, UpstreamReply};
use crate::protocol::verdict::Answer;
use crate::protocol::wire::Urgency;
use crate::request::destination::Destination;
use crate::request::isolate::{Isolate, Signal};
use crate::request::log::Log;
use crate::request::world::{Rpc, Unreachable, World};
use futures_util::future::{FutureExt, OptionFuture};
use std::rc::Rc;

pub type Reservation = crate::request::reservation::Reservation<Rc<Request>>;

thread_local! {
    static ISOLATE: &'static Isolate<io::Signal> = Box::leak(Box::new(Isolate::new(host::new_id(host::now()))));
}

impl Default for io::Signal {
    fn default() -> Self {
        Self::new()
    }
}

impl Signal for io::Signal {
    fn fire(&self) {
        self.resolve();
    }

    async fn fired(&self) {
        _ = host::settled(self.promise()).await;
    }
}

impl Rpc<Command> for Rc<Request> {
    fn ask(&self, account: &str, command: &Command) -> impl Future<Output = Result<Answer, Unreachable>> {
        rpc::ask(self, account, command, None)
    }

    fn post(&self, account: &str, command: &Command, urgency: Urgency) -> impl Future<Output = Option<Answer>> {
        rpc::post(self, account, command, urgency)
    }
}

impl Rpc<UpstreamCommand> for Rc<Request> {
    fn ask(&self, name: &str, command: &UpstreamCommand) -> impl Future<Output = Result<UpstreamReply, Unreachable>> {
        rpc::ask(self, name, command, self.destination(name).and_then(|it| it.upstream.location_hint.as_deref()))
    }

    fn post(
        &self,
        name: &str,
        command: &UpstreamCommand,
        urgency: Urgency,
    ) -> impl Future<Output = Option<UpstreamReply>> {
        // A deployment whose upstreams have no actors need not bind their class.
        OptionFuture::from(self.config.upstreams.is_object().then(|| rpc::post(self, name, command, urgency)))
            .map(Option::flatten)
    }
}

impl World for Rc<Request> {
    type Signal = io::Signal;

    fn policy(&self) -> &Policy {
        &self.config.policy
    }

    fn destination(&self, upstream: &str) -> Option<&Rc<Destination>> {
        self.config.destination(upstream)
    }

    fn isolate(&self) -> &Isolate<io::Signal> {
        ISOLATE.with(|isolate| *isolate)
    }

    fn log(&self) -> &Log {
        &self.log
    }

    fn log_error(&self, message: &str) {
        host::log_error(message, Some(&self.id));
    }

    fn now(&self) -> Millis {
        host::now()
    }

    fn new_id(&self, time: Millis) -> LeaseId {
        host::new_id(time)
    }

    fn sleep(&self, span: Millis) -> impl Future<Output = ()> {
        host::sleep(span)
    }

    fn hang_up(&self) -> impl Future<Output = ()> {
        Request::hang_up(self)
    }

    fn has_hung_up(&self) -> bool {
        self.client.is_gone()
    }

    fn has_flooded(&self, account: &str) -> bool {
        throttle::has_flooded(account, host::now())
    }
}
