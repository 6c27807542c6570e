//! Drives an upstream as its shell does: commands go through their wire form, and each answer follows a commit.

use super::*;
use crate::base::json::to_json;
use crate::policy::Policy;
use crate::protocol::wire::{self, Urgency};
use crate::storage::memory::Memory;
use crate::upstream::Upstream;
use std::rc::Rc;

/// 2030-01-01, at midnight in UTC.
pub const START: Millis = Millis(1_893_456_000_000);

const LIMITS: &str = r#"
[limits]
rpm = { count = "requests", per = "1m" }
tpm = { count = "tokens", per = "1m" }
tps = { count = "tokens", per = "10s" }
itpm = { count = "input_tokens", per = "1m" }
otpm = { count = "output_tokens", per = "1m" }
rpd = { count = "requests", per = "1d", window = "fixed" }
spend = { count = "usd", per = "1d", window = "fixed" }
flow = { count = "tokens", per = "10s", window = "bucket" }
model_rps = { count = "requests", per = "10s", by = "model" }
model_tps = { count = "tokens", per = "10s", by = "model" }
model_flow = { count = "tokens", per = "10s", by = "model", window = "bucket" }
[routes.all]
match = ["POST /*"]
upstream = "gpu"
"#;

/// `capacity` is the body of `[upstreams.gpu]`.
pub fn policy_text(capacity: &str) -> String {
    format!("version = 1\n{LIMITS}\n[plans.free]\nmin_deposit = 0\n[upstreams.gpu]\n{capacity}")
}

pub fn in_shadow(policy: &str) -> String {
    format!("mode = \"shadow\"\n{policy}")
}

pub fn seconds(count: u64) -> Millis {
    Millis::seconds(count)
}

pub fn used(input: u64, output: u64) -> Amounts {
    let (tokens, input, output) = (Tokens(input + output), Tokens(input), Tokens(output));
    Amounts { requests: 1, tokens, input, output, money: Micros::ZERO }
}

pub fn edge(number: u128) -> LeaseId {
    LeaseId::new(START, number)
}

/// A request through edge 0, of no size and for no model.
pub fn from(account: &str) -> Acquire {
    Acquire {
        upstream: "gpu".into(),
        lease: edge(0),
        edge: edge(0),
        account: account.into(),
        weight: 1,
        model: String::new(),
        amounts: used(0, 0),
        output_is_guess: false,
        sticky: false,
        has_fallback: false,
        avoid: Vec::new(),
        patience: Patience::Queue,
        capacity: None,
    }
}

pub fn sized(account: &str, tokens: u64) -> Acquire {
    Acquire { amounts: used(tokens, 0), ..from(account) }
}

pub fn of_model(model: &str, acquire: Acquire) -> Acquire {
    Acquire { model: model.into(), ..acquire }
}

pub fn impatient(acquire: Acquire) -> Acquire {
    Acquire { patience: Patience::Now, ..acquire }
}

pub type Polled = (LeaseId, Result<UpstreamGrant, Refusal>);

pub struct Rig {
    pub upstream: Upstream,
    pub policy: Rc<Policy>,
    pub store: Rc<Memory>,
    pub now: Millis,
    ids: u128,
}

impl Rig {
    pub fn new(capacity: &str) -> Self {
        Self::under(&policy_text(capacity))
    }

    pub fn under(policy: &str) -> Self {
        let (policy, store) = (load(policy), Rc::new(Memory::default()));
        Self { upstream: Upstream::open(policy.clone(), store.clone()).unwrap(), policy, store, now: START, ids: 0 }
    }

    pub fn apply(&mut self, command: &UpstreamCommand) -> UpstreamReply {
        let command = wire::decode(&wire::encode(command, Urgency::Awaited, self.now)).unwrap().command;
        serde_json::from_str(&to_json(&self.upstream.apply(&command, self.now).unwrap())).unwrap()
    }

    pub fn commit(&mut self) {
        self.store.write(self.upstream.commit());
    }

    pub fn ask(&mut self, command: UpstreamCommand) -> UpstreamReply {
        let reply = self.apply(&command);
        self.commit();
        reply
    }

    pub fn restart(&mut self) {
        self.upstream = Upstream::open(self.policy.clone(), self.store.clone()).unwrap();
    }

    pub fn deploy(&mut self, policy: &str) {
        self.policy = load(policy);
        self.restart();
    }

    /// Lets time go by with no command, running the timer wherever it is set.
    pub fn pass(&mut self, span: Millis) {
        let end = self.now + span;
        while let Some(due) = self.upstream.timer().filter(|due| *due <= end) {
            self.upstream.advance(due).unwrap();
            self.commit();
            assert_ne!(self.upstream.timer(), Some(due), "the timer would run for ever");
        }
        self.now = end;
    }

    pub fn new_id(&mut self) -> LeaseId {
        self.ids += 1;
        LeaseId::new(self.now, self.ids)
    }

    /// As an edge does, it asks again when its id is stale.
    pub fn send(&mut self, acquire: Acquire) -> (LeaseId, UpstreamReply) {
        let mut lease = self.new_id();
        let mut reply = self.ask(UpstreamCommand::Acquire(Acquire { lease, ..acquire.clone() }.into()));
        if let UpstreamReply::Stale(time) = reply {
            lease = LeaseId::new(time, self.new_id().bits());
            reply = self.ask(UpstreamCommand::Acquire(Acquire { lease, ..acquire }.into()));
        }
        (lease, reply)
    }

    #[track_caller]
    pub fn grant(&mut self, acquire: Acquire) -> (LeaseId, String) {
        match self.send(acquire) {
            (lease, UpstreamReply::Granted(grant)) => (lease, grant.credential),
            (_, other) => panic!("not granted: {other:?}"),
        }
    }

    #[track_caller]
    pub fn start(&mut self, acquire: Acquire) -> LeaseId {
        self.grant(acquire).0
    }

    #[track_caller]
    pub fn queue(&mut self, acquire: Acquire) -> LeaseId {
        let (lease, reply) = self.send(acquire);
        assert!(matches!(reply, UpstreamReply::Queued), "not queued: {reply:?}");
        lease
    }

    #[track_caller]
    pub fn refusal(&mut self, acquire: Acquire) -> Refusal {
        match self.send(acquire).1 {
            UpstreamReply::Refused(refusal) => refusal,
            other => panic!("not refused: {other:?}"),
        }
    }

    /// A request that uses just what it reserved, at once. Gives its credential.
    #[track_caller]
    pub fn run(&mut self, acquire: Acquire) -> String {
        self.attempt(acquire, None)
    }

    #[track_caller]
    pub fn attempt(&mut self, acquire: Acquire, observed: Option<Observation>) -> String {
        let outcome = UpstreamOutcome::Done(acquire.amounts);
        let (lease, credential) = self.grant(acquire);
        self.ask(UpstreamCommand::Settle { lease, outcome, observed });
        credential
    }

    pub fn settle(&mut self, lease: LeaseId, outcome: UpstreamOutcome) {
        assert!(matches!(self.ask(UpstreamCommand::Settle { lease, outcome, observed: None }), UpstreamReply::Done));
    }

    pub fn finish(&mut self, lease: LeaseId) {
        self.settle(lease, UpstreamOutcome::Done(used(0, 0)));
    }

    pub fn poll(&mut self, edge: LeaseId, received: Vec<LeaseId>) -> Vec<Polled> {
        match self.ask(UpstreamCommand::Poll { edge, received }) {
            UpstreamReply::Grants(turns) => turns,
            UpstreamReply::Waiting(_) => Vec::new(),
            other => panic!("{other:?}"),
        }
    }

    /// Collects and acknowledges the turns of edge 0.
    pub fn collect(&mut self) -> Vec<Polled> {
        let turns = self.poll(edge(0), Vec::new());
        if !turns.is_empty() {
            assert!(self.poll(edge(0), turns.iter().map(|(id, _)| *id).collect()).is_empty());
        }
        turns
    }

    #[track_caller]
    pub fn granted(&mut self) -> Vec<LeaseId> {
        self.collect().into_iter().map(|(id, turn)| turn.map(|_| id).unwrap()).collect()
    }

    pub fn report(&mut self, pointer: &str) -> Json {
        let capacity = self.policy.upstream("gpu").map(|upstream| upstream.capacity.clone()).unwrap_or_default();
        let UpstreamReply::Data(json) =
            self.ask(UpstreamCommand::Report { upstream: "gpu".into(), capacity, unset: Vec::new() })
        else {
            panic!()
        };
        json.pointer(pointer).expect(pointer).clone()
    }

    pub fn used(&mut self, limit: &str) -> Json {
        self.report(&format!("/limits/{limit}/used"))
    }

    /// Active and queued.
    pub fn load(&mut self) -> (u64, u64) {
        (self.report("/active").as_u64().unwrap(), self.report("/queued").as_u64().unwrap())
    }
}
