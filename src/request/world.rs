//! All that a request's life needs from outside: a clock, its client, and a way to the actors.

use super::destination::Destination;
use super::isolate::{Isolate, Signal};
use super::log::Log;
use crate::base::id::LeaseId;
use crate::base::race::race;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::lease::lifetime::RENEWAL_INTERVAL;
use crate::policy::Policy;
use crate::protocol::command::Command;
use crate::protocol::upstream::UpstreamCommand;
use crate::protocol::wire::{Message, Urgency};
use std::rc::Rc;

/// The actor did not answer. The command may still have been applied.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unreachable {
    Failed,
    /// Not within the deadline.
    Silent,
    /// It did not take the command.
    Overloaded,
}

impl Unreachable {
    pub fn retry_pause(self) -> Millis {
        if self == Self::Overloaded { RENEWAL_INTERVAL } else { Millis(500) }
    }
}

impl From<Unreachable> for Refusal {
    fn from(_: Unreachable) -> Self {
        Self::unavailable()
    }
}

/// Calls to the actors that take commands of kind `M`. Every call has a deadline.
pub trait Rpc<M: Message> {
    fn ask(&self, actor: &str, command: &M) -> impl Future<Output = Result<M::Answer, Unreachable>>;

    /// Sends a command at once, and repeats it in the background until it has arrived. The result gives the answer to
    /// the first try, and need not be awaited.
    fn post(&self, actor: &str, command: &M, urgency: Urgency) -> impl Future<Output = Option<M::Answer>>;
}

/// As one request finds it.
pub trait World: Rpc<Command> + Rpc<UpstreamCommand> + Clone {
    type Signal: Signal;

    fn policy(&self) -> &Policy;

    fn destination(&self, upstream: &str) -> Option<&Rc<Destination>>;

    fn isolate(&self) -> &Isolate<Self::Signal>;

    fn log(&self) -> &Log;

    /// For what the operator has to mend.
    fn log_error(&self, message: &str);

    fn now(&self) -> Millis;

    fn new_id(&self, time: Millis) -> LeaseId;

    fn sleep(&self, span: Millis) -> impl Future<Output = ()>;

    /// Ends when the client has hung up.
    fn hang_up(&self) -> impl Future<Output = ()>;

    fn has_hung_up(&self) -> bool;

    /// Whether the account's own traffic may be why an actor is slow.
    fn has_flooded(&self, account: &str) -> bool;

    /// `None` if `work` takes longer than `span`.
    fn within<T>(&self, span: Millis, work: impl Future<Output = T>) -> impl Future<Output = Option<T>> {
        race(async { Some(work.await) }, async move {
            self.sleep(span).await;
            None
        })
    }

    /// Starts `watch` only after a moment, so that a wait that is over by then has set one timer and no more.
    fn unless_brief<T>(&self, watch: impl Future<Output = T>) -> impl Future<Output = T> {
        async {
            self.sleep(Millis(100)).await;
            watch.await
        }
    }
}
