//! The upstream's real state machine on a virtual clock, behind one edge that never fails.

use std::error::Error;
use std::ops::Range;
use std::rc::Rc;
use weir::base::id::LeaseId;
use weir::base::units::Millis;
use weir::policy::Policy;
use weir::protocol::machine::Machine;
use weir::protocol::upstream::{Acquire, Patience, UpstreamCommand, UpstreamOutcome, UpstreamReply};
use weir::storage::store::{Record, Store, Stored};
use weir::upstream::Upstream;
use weir::window::amounts::Amounts;

pub type Fallible<T> = Result<T, Box<dyn Error>>;

pub const SLOTS: usize = 12;
const START: Millis = Millis::DAY;

/// Commits are made and dropped: a machine that never restarts reads nothing back.
struct NoStore;

impl Store for NoStore {
    fn get(&self, _: &str) -> Stored<Option<Record>> {
        Ok(None)
    }

    fn scan(&self, _: Range<&str>, _: usize, _: weir::storage::store::Visit) -> Stored<()> {
        Ok(())
    }

    fn journal(&self, _: u64) -> Stored<Vec<String>> {
        Ok(Vec::new())
    }
}

pub struct Driver {
    /// Since the start.
    pub now: Millis,
    upstream: Upstream,
    received: Vec<LeaseId>,
    requests: u128,
}

impl Driver {
    /// Nobody is shed, and nobody waits too long.
    pub fn new() -> Fallible<Self> {
        let policy = format!(
            "version = 1
            origin = {{ slots = {SLOTS}, queue = 10_000, max_wait = '1d' }}
            routes.all.match = ['POST /*']
            plans.free.min_deposit = 0"
        );
        let policy = Policy::load(policy.as_bytes()).map_err(|error| error.message)?;
        let upstream = Upstream::open(Rc::new(policy), Rc::new(NoStore)).map_err(|fault| fault.0)?;
        Ok(Self { now: Millis::ZERO, upstream, received: Vec::new(), requests: 0 })
    }

    fn ask(&mut self, command: &UpstreamCommand) -> Fallible<UpstreamReply> {
        let reply = self.upstream.apply(command, START + self.now).map_err(|fault| fault.0)?;
        std::hint::black_box((self.upstream.commit(), self.upstream.timer(), self.upstream.take_woken()));
        Ok(reply)
    }

    /// The lease, and whether it has started.
    pub fn acquire(&mut self, account: &str) -> Fallible<(LeaseId, bool)> {
        self.requests += 1;
        let lease = LeaseId::new(START + self.now, self.requests);
        let acquire = Acquire {
            upstream: "origin".into(),
            lease,
            edge: LeaseId::new(START, 0),
            account: account.into(),
            weight: 1,
            model: String::new(),
            amounts: one_request(),
            output_is_guess: false,
            sticky: false,
            has_fallback: false,
            avoid: Vec::new(),
            patience: Patience::Queue,
            capacity: None,
        };
        match self.ask(&UpstreamCommand::Acquire(acquire.into()))? {
            UpstreamReply::Granted(_) => Ok((lease, true)),
            UpstreamReply::Queued => Ok((lease, false)),
            other => Err(format!("a request got {other:?}").into()),
        }
    }

    /// Ends a job, and gives the one that takes its slot.
    pub fn settle(&mut self, lease: LeaseId) -> Fallible<Option<LeaseId>> {
        self.ask(&UpstreamCommand::Settle { lease, outcome: UpstreamOutcome::Done(one_request()), observed: None })?;
        let received = std::mem::take(&mut self.received);
        match self.ask(&UpstreamCommand::Poll { edge: LeaseId::new(START, 0), received })? {
            UpstreamReply::Waiting(_) => {}
            UpstreamReply::Grants(turns) if matches!(turns[..], [(_, Ok(_))]) => self.received.push(turns[0].0),
            other => return Err(format!("one freed slot gave {other:?}").into()),
        }
        Ok(self.received.first().copied())
    }

    #[allow(dead_code, reason = "only long jobs need it")]
    pub fn renew(&mut self, lease: LeaseId) -> Fallible<()> {
        self.ask(&UpstreamCommand::Renew { lease }).map(drop)
    }
}

fn one_request() -> Amounts {
    Amounts { requests: 1, ..Amounts::default() }
}
