//! One request's way to its account and to the upstreams. Every call arrives at once.

use super::actor::Actor;
use crate::account::Account;
use crate::protocol::command::Command;
use crate::protocol::upstream::{UpstreamCommand, UpstreamReply};
use crate::protocol::verdict::Answer;
use crate::protocol::wire::Urgency;
use crate::request::world::{Rpc, Unreachable};
use crate::upstream::Upstream;
use std::collections::BTreeMap;
use std::future::ready;
use std::rc::Rc;

pub type Upstreams = BTreeMap<String, Rc<Actor<Upstream>>>;

pub struct Network {
    pub account: Rc<Actor<Account>>,
    pub upstreams: Rc<Upstreams>,
}

impl Rpc<Command> for Network {
    async fn ask(&self, _: &str, command: &Command) -> Result<Answer, Unreachable> {
        self.account.ask(command).await
    }

    fn post(&self, _: &str, command: &Command, _: Urgency) -> impl Future<Output = Option<Answer>> {
        ready(self.account.apply(command).ok())
    }
}

impl Rpc<UpstreamCommand> for Network {
    async fn ask(&self, name: &str, command: &UpstreamCommand) -> Result<UpstreamReply, Unreachable> {
        self.upstreams.get(name).ok_or(Unreachable::Failed)?.ask(command).await
    }

    fn post(&self, name: &str, command: &UpstreamCommand, _: Urgency) -> impl Future<Output = Option<UpstreamReply>> {
        ready(self.upstreams.get(name).and_then(|upstream| upstream.apply(command).ok()))
    }
}
