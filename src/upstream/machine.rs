//! The upstream as its shell drives it.

use super::lease::Phase;
use super::model_names::ModelsInUse;
use super::queue::fair::FairQueue;
use super::queue::share::QueueClocks;
use super::service::{Measure, Service};
use super::state::{Claims, Upstream};
use crate::base::id::LeaseId;
use crate::base::json::to_json;
use crate::base::units::Millis;
use crate::health::Health;
use crate::lease::seen::Seen;
use crate::policy::Policy;
use crate::policy::upstream::Capacity;
use crate::protocol::alerts::outbox::Outbox;
use crate::protocol::machine::Machine;
use crate::protocol::upstream::{UpstreamCommand, UpstreamReply};
use crate::storage::journal::{Journal, Tick};
use crate::storage::records::Records;
use crate::storage::store::{Commit, Store, Stored};
use std::rc::Rc;

/// The record of a capacity that an edge has sent, for want of one in the actor's own policy.
const SENT_CAPACITY: &str = "capacity";
/// A waiter whose capacity came in time still gets it when the timer is this late.
const TIMER_SLACK: Millis = Millis::seconds(1);

impl Machine for Upstream {
    type Command = UpstreamCommand;

    fn open(policy: Rc<Policy>, store: Rc<dyn Store>) -> Stored<Self> {
        let mut upstream = Self::blank(policy.clone(), Records::new(store, Millis::ZERO));
        let (journal, records, mut parts) = upstream.storage();
        *journal = Journal::open(records, &mut parts)?;
        upstream.seen = Seen::above(upstream.journal.header.newest_lease);
        let capacity = match own_capacity(&policy, &upstream.journal.header.books.upstream) {
            Some(own) => own.clone(),
            None => upstream.records.get(SENT_CAPACITY)?.unwrap_or_default(),
        };
        upstream.outbox = Outbox::open(&policy, &upstream.records)?;
        upstream.adopt(capacity);
        upstream.load_pollers()?;
        Ok(upstream)
    }

    fn apply(&mut self, command: &UpstreamCommand, now: Millis) -> Stored<UpstreamReply> {
        self.advance(now)?;
        let mut reply = self.execute(command)?;
        self.offer_free_capacity()?;
        // After the clock has stepped back, ours stands still until it catches up.
        let lead = self.now() - now;
        reply.refusals_mut().filter_map(|refusal| refusal.wait.as_mut()).for_each(|wait| *wait += lead);
        Ok(reply)
    }

    fn has_changes(&mut self) -> bool {
        let (journal, records, parts) = self.storage();
        journal.has_changes(records, &parts)
    }

    fn commit(&mut self) -> Commit {
        let (journal, records, mut parts) = self.storage();
        journal.commit(records, &mut parts)
    }

    fn advance(&mut self, now: Millis) -> Stored<()> {
        let (journal, records, mut parts) = self.storage();
        let tick = journal.tick(now, records, &mut parts)?;
        let now = self.now();
        if tick == Tick::Rewound {
            self.health = Health::default();
            self.outbox.rewind(&mut self.records);
            self.model_names = ModelsInUse::default();
            self.adopt(Capacity::clone(&self.capacity));
        }
        self.seen.follow(now, tick);
        self.model_names.forget_before(now);
        self.counters.trim();
        self.count_waiting_time();
        while let Some((id, lease)) = self.leases.take_expired(now) {
            self.expire(id, lease)?;
        }
        self.drop_dead_edges()?;
        self.time_out(now - TIMER_SLACK)?;
        self.offer_free_capacity()?;
        if self.time_out(now)? { self.offer_free_capacity() } else { Ok(()) }
    }

    /// No alarm is needed. Only a waiter cares what falls due, and after a restart its edge's poll opens the actor.
    fn timer(&self) -> Option<Millis> {
        // Health is kept in memory alone, and a timer keeps the actor there.
        let health = Some(self.health.latest_end()).filter(|end| *end > self.now());
        let Some((deadline, _)) = self.leases.index().waiting.first() else { return health };
        let review = self.queue.next_review().map(|(time, _)| time);
        let dead_edge = self.pollers.next_expiry().map(|(time, _)| time);
        [Some(*deadline), self.leases.next_expiry(), self.claims.until, review, dead_edge].into_iter().flatten().min()
    }

    fn poll_time(reply: &UpstreamReply) -> Option<Millis> {
        if let UpstreamReply::Waiting(span) = reply { Some(*span) } else { None }
    }

    fn take_woken(&mut self) -> Vec<LeaseId> {
        std::mem::take(&mut self.woken)
    }

    fn outbox(&mut self) -> Option<(&mut Outbox, &mut Records)> {
        Some((&mut self.outbox, &mut self.records))
    }

    fn is_busy(&self) -> bool {
        self.leases.index().active + self.queued() > 2
    }
}

fn own_capacity<'a>(policy: &'a Policy, name: &str) -> Option<&'a Capacity> {
    policy.upstream(name).filter(|upstream| upstream.has_actor()).map(|upstream| &upstream.capacity)
}

impl Upstream {
    fn execute(&mut self, command: &UpstreamCommand) -> Stored<UpstreamReply> {
        match command {
            UpstreamCommand::Acquire(acquire) if self.define(&acquire.upstream, acquire.capacity.as_ref())? => {
                self.acquire(acquire)
            }
            UpstreamCommand::Acquire(_) => Ok(UpstreamReply::Undefined),
            UpstreamCommand::Poll { edge, received } => self.poll(*edge, received),
            UpstreamCommand::Renew { lease } => Ok(self.renew(*lease)),
            UpstreamCommand::Use { lease, total } => self.count_use(*lease, total),
            UpstreamCommand::Settle { lease, outcome, observed } => self.settle(*lease, *outcome, *observed),
            UpstreamCommand::CredentialRefused { credential } => self.note_refusal(credential),
            UpstreamCommand::Report { upstream, capacity, unset } => {
                self.define(upstream, Some(capacity))?;
                self.report(unset).map(UpstreamReply::Data)
            }
        }
    }

    /// Learns which upstream this is. False if neither the policy nor the command says what it can take.
    fn define(&mut self, name: &str, sent: Option<&Capacity>) -> Stored<bool> {
        let policy = self.policy.clone();
        let is_known = self.journal.header.books.upstream == name;
        let capacity = match (own_capacity(&policy, name), sent) {
            (Some(_), _) if is_known => return Ok(true),
            (Some(own), _) => own,
            (None, Some(sent)) if is_known && to_json(&named(sent.clone())) == to_json(&self.capacity) => {
                return Ok(true);
            }
            (None, Some(sent)) => {
                self.records.put(SENT_CAPACITY.into(), sent, None);
                sent
            }
            (None, None) => return Ok(false),
        };
        self.journal.header.books.upstream = name.into();
        self.adopt(capacity.clone());
        self.offer_free_capacity()?;
        Ok(true)
    }

    /// Builds the fair queue anew from the leases, with every account level.
    fn adopt(&mut self, capacity: Capacity) {
        self.service = Service::new(&capacity, self.now());
        self.capacity = Rc::new(named(capacity));
        self.queue = FairQueue::new(self.service.slot_rate(), self.now());
        self.claims = Claims::default();
        self.pollers.forgive_silence();
        for id in self.leases.ids() {
            let Some((state, request)) = self.leases.get(id).map(|lease| (lease.state, lease.request.clone())) else {
                continue;
            };
            if let Phase::Queued { ticket, .. } = state {
                self.last_ticket = self.last_ticket.max(ticket);
                self.queue.join(id, ticket, &request.account, request.weight);
                self.file(id);
            } else if state.has_slot() {
                let charge = self.start_charge(id, &request);
                self.leases.annotate(id, |lease| lease.charge = charge);
            }
        }
    }

    /// Books the time since the last command, during which the queue stood as it was left.
    fn count_waiting_time(&mut self) {
        let before = self.queue.clocks();
        // While anyone waits, polls come more often than this. A longer gap is a jump of the clock.
        let elapsed = (self.now() - before.now).min(Millis::MINUTE);
        for (id, rate) in &self.claims.idling {
            self.queue.note_idling(*id, rate * elapsed.0 as f64);
        }
        let was_contended = match self.service.measure {
            Measure::Tokens(..) => self.claims.wants_tokens,
            Measure::SlotTime | Measure::Requests => !self.claims.classes.is_empty(),
        };
        let contended = before.contended + if was_contended { elapsed } else { Millis::ZERO };
        self.queue.set_clocks(QueueClocks { now: self.now(), contended });
    }
}

/// An upstream that names no secrets has one credential, whose name is empty.
fn named(mut capacity: Capacity) -> Capacity {
    if capacity.credentials.is_empty() {
        capacity.credentials.push(String::new());
    }
    capacity
}
