//! The upstreams that have an actor, and one edge's dealings with them.

use super::actor::Actor;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::upstream::ORIGIN;
use crate::protocol::machine::Machine;
use crate::protocol::upstream::{UpstreamCommand, UpstreamReply};
use crate::storage::store::{Fault, Stored};
use crate::upstream::Upstream;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

pub struct Upstreams {
    policy: Rc<Policy>,
    actors: BTreeMap<String, Actor<Upstream>>,
    /// Waiters whose wait has ended, with the refusal if that is how.
    pub turns: VecDeque<(LeaseId, Option<Refusal>)>,
}

pub fn edge() -> LeaseId {
    LeaseId::new(Millis::ZERO, 0)
}

impl Upstreams {
    pub fn new(policy: Rc<Policy>) -> Self {
        Self { policy, actors: BTreeMap::new(), turns: VecDeque::new() }
    }

    /// The actors that a request for this upstream must pass, in order.
    pub fn gates(&self, name: &str) -> VecDeque<String> {
        let own = self.policy.upstream(name);
        let origin = own.filter(|own| own.is_behind_origin()).and_then(|_| self.policy.upstream(ORIGIN));
        own.into_iter().chain(origin).filter(|gate| gate.has_actor()).map(|gate| gate.name.clone()).collect()
    }

    pub fn ask(&mut self, name: &str, command: &UpstreamCommand, now: Millis) -> Stored<UpstreamReply> {
        if !self.actors.contains_key(name) {
            self.actors.insert(name.into(), Actor::open(&self.policy)?);
        }
        let actor = self.actors.get_mut(name).ok_or_else(|| Fault(format!("{name} has no actor")))?;
        let reply = actor.ask(command, now)?;
        if !actor.machine.take_woken().is_empty() {
            poll(actor, &mut self.turns, now)?;
        }
        Ok(reply)
    }

    pub fn next_timer(&self) -> Option<Millis> {
        self.actors.values().filter_map(|actor| actor.machine.timer()).min()
    }

    pub fn ring(&mut self, now: Millis) -> Stored<()> {
        let mut due = self.actors.values_mut().filter(|actor| actor.machine.timer().is_some_and(|due| due <= now));
        due.try_for_each(|actor| poll(actor, &mut self.turns, now))
    }

    pub fn poll(&mut self, name: &str, now: Millis) -> Stored<()> {
        self.actors.get_mut(name).map_or(Ok(()), |actor| poll(actor, &mut self.turns, now))
    }
}

fn poll(actor: &mut Actor<Upstream>, all: &mut VecDeque<(LeaseId, Option<Refusal>)>, now: Millis) -> Stored<()> {
    let mut received = Vec::new();
    while let UpstreamReply::Grants(turns) = actor.ask(&UpstreamCommand::Poll { edge: edge(), received }, now)? {
        received = turns.iter().map(|(lease, _)| *lease).collect();
        all.extend(turns.into_iter().map(|(lease, turn)| (lease, turn.err())));
    }
    actor.machine.take_woken();
    Ok(())
}
