//! Who may hold how much of an isolate's memory for bodies, and who gives way when it runs short.
//!
//! A buffer grows as its bytes arrive, so a slow upload keeps out only what it has really sent. Each kind of sender has
//! a pool of its own, so uploads never hold up chat, and strangers never hold up customers.

use crate::base::units::Millis;
use crate::policy::route::DEFAULT_MAX_BODY;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// No living request leaves its buffer untouched for this long. A cancelled one runs no `Drop`.
const ABANDONED: Millis = Millis::seconds(120);
/// A body that has brought no block for this long is not about to make way by itself.
const IDLE: Millis = Millis::seconds(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Keys that this isolate has not yet seen work. Nobody gives way here: a sender that finds no room is checked.
    Strangers,
    /// Nobody is known before the body is whole, so the oldest gives way.
    Webhook,
    Admin,
    Small,
    Large,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Arriving,
    /// Waiting for room.
    Blocked,
    /// About to be sent, or being sent.
    Whole,
    /// Its request is waiting in a queue.
    Queued,
    /// Kept in case of another attempt or a repeat, until another body needs the room.
    Spare,
}

/// `T` is what it holds.
pub struct Buffer<T> {
    pub holder: String,
    pub bytes: usize,
    /// What it may grow to.
    pub most: usize,
    pub stage: Stage,
    pub active_at: Millis,
    pub contents: T,
}

#[derive(Default)]
struct Holding {
    /// Without spares.
    bytes: usize,
    buffers: usize,
    /// Those that are still coming, oldest first.
    unfinished: BTreeSet<u64>,
}

pub struct MemoryPool<T> {
    kind: Kind,
    size: usize,
    /// By ticket, which rises with time.
    buffers: BTreeMap<u64, Buffer<T>>,
    holdings: HashMap<String, Holding>,
    spares: BTreeSet<u64>,
    /// The bytes of all buffers, and of those that are not spare.
    used: usize,
    firm: usize,
    swept_at: Millis,
}

impl<T> Buffer<T> {
    fn firm_bytes(&self) -> usize {
        if self.stage == Stage::Spare { 0 } else { self.bytes }
    }

    fn is_unfinished(&self) -> bool {
        matches!(self.stage, Stage::Arriving | Stage::Blocked)
    }
}

fn set_member(set: &mut BTreeSet<u64>, ticket: u64, is_member: bool) {
    _ = if is_member { set.insert(ticket) } else { set.remove(&ticket) };
}

impl<T> MemoryPool<T> {
    pub fn new(kind: Kind, size: usize) -> Self {
        let (buffers, holdings, spares) = Default::default();
        Self { kind, size, buffers, holdings, spares, used: 0, firm: 0, swept_at: Millis::ZERO }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    pub fn count_of(&self, holder: &str) -> usize {
        self.holdings.get(holder).map_or(0, |holding| holding.buffers)
    }

    pub fn get(&self, ticket: u64) -> Option<&Buffer<T>> {
        self.buffers.get(&ticket)
    }

    pub fn contents(&mut self, ticket: u64) -> Option<&mut T> {
        self.buffers.get_mut(&ticket).map(|buffer| &mut buffer.contents)
    }

    pub fn insert(&mut self, ticket: u64, buffer: Buffer<T>) {
        let holding = self.holdings.entry(buffer.holder.clone()).or_default();
        holding.bytes += buffer.firm_bytes();
        holding.buffers += 1;
        holding.unfinished.extend(buffer.is_unfinished().then_some(ticket));
        self.spares.extend((buffer.stage == Stage::Spare).then_some(ticket));
        self.used += buffer.bytes;
        self.firm += buffer.firm_bytes();
        self.buffers.insert(ticket, buffer);
    }

    pub fn remove(&mut self, ticket: u64) -> Option<Buffer<T>> {
        let buffer = self.buffers.remove(&ticket)?;
        let holding = self.holdings.get_mut(&buffer.holder)?;
        holding.bytes -= buffer.firm_bytes();
        holding.buffers -= 1;
        holding.unfinished.remove(&ticket);
        if holding.buffers == 0 {
            self.holdings.remove(&buffer.holder);
        }
        self.spares.remove(&ticket);
        self.used -= buffer.bytes;
        self.firm -= buffer.firm_bytes();
        Some(buffer)
    }

    /// False if the buffer is gone.
    pub fn update(&mut self, ticket: u64, change: impl FnOnce(&mut Buffer<T>)) -> bool {
        let Some(buffer) = self.buffers.get_mut(&ticket) else { return false };
        let Some(holding) = self.holdings.get_mut(&buffer.holder) else { return false };
        let bytes = buffer.bytes;
        let firm = buffer.firm_bytes();
        let stage = buffer.stage;
        change(buffer);
        holding.bytes = holding.bytes - firm + buffer.firm_bytes();
        self.firm = self.firm - firm + buffer.firm_bytes();
        self.used = self.used - bytes + buffer.bytes;
        if stage != buffer.stage {
            set_member(&mut holding.unfinished, ticket, buffer.is_unfinished());
            set_member(&mut self.spares, ticket, buffer.stage == Stage::Spare);
        }
        true
    }

    /// Whether a buffer can have `bytes` in all, once those in `evicted` have given way. It has waited that long.
    pub fn make_room(&mut self, ticket: u64, bytes: usize, waited: Millis, now: Millis, evicted: &mut Vec<T>) -> bool {
        while !self.fits(ticket, bytes) {
            let Some(loser) = self.abandoned(now).or_else(|| self.gives_way_to(ticket, bytes, waited, now)) else {
                return false;
            };
            evicted.extend(self.remove(loser).map(|buffer| buffer.contents));
        }
        let more = bytes.saturating_sub(self.get(ticket).map_or(0, |buffer| buffer.bytes));
        while self.used + more > self.size {
            let Some(&spare) = self
                .spares
                .iter()
                .find(|spare| **spare != ticket && self.get(**spare).is_some_and(|spare| spare.bytes > 0))
            else {
                return false;
            };
            self.remove(spare);
        }
        true
    }

    /// One holder leaves a third of the pool to the others.
    fn share(&self) -> usize {
        self.size / 3 * 2
    }

    fn holding_of(&self, buffer: &Buffer<T>) -> (usize, Option<u64>) {
        let holding = self.holdings.get(&buffer.holder);
        holding.map_or((0, None), |holding| (holding.bytes, holding.unfinished.first().copied()))
    }

    fn is_within_share(&self, ticket: u64, buffer: &Buffer<T>, bytes: usize) -> bool {
        let (held, oldest) = self.holding_of(buffer);
        let others = held - buffer.firm_bytes();
        match self.kind {
            Kind::Large => self.allows_large(bytes, others),
            // The oldest goes on regardless, or a holder's bodies could all wait for each other.
            _ => others + bytes <= self.share() || oldest == Some(ticket) && others <= self.share(),
        }
    }

    /// One large body may go past its holder's share, while that holder's other bodies are few.
    fn allows_large(&self, bytes: usize, of_holder: usize) -> bool {
        of_holder + bytes <= self.share() || of_holder <= self.size / 8
    }

    fn fits(&self, ticket: u64, bytes: usize) -> bool {
        let Some(buffer) = self.get(ticket) else { return false };
        bytes <= buffer.bytes
            || self.firm - buffer.firm_bytes() + bytes <= self.size
                && self.is_within_share(ticket, buffer, bytes)
                && (self.kind != Kind::Large || buffer.stage == Stage::Spare || self.can_all_finish(ticket, bytes))
    }

    /// The banker's algorithm: a large body grows only while all of them can still be finished in some order.
    fn can_all_finish(&self, ticket: u64, bytes: usize) -> bool {
        let sizes =
            self.buffers.iter().map(|(own, buffer)| (buffer, if *own == ticket { bytes } else { buffer.firm_bytes() }));
        let mut open: Vec<(&Buffer<T>, usize)> = sizes.filter(|(_, bytes)| *bytes > 0).collect();
        let mut held: HashMap<&str, usize> = HashMap::new();
        open.iter().for_each(|(buffer, bytes)| *held.entry(&buffer.holder).or_default() += bytes);
        let mut total: usize = held.values().sum();
        loop {
            let before = open.len();
            open.retain(|(buffer, bytes)| {
                let of_holder = held.entry(&buffer.holder).or_default();
                let has_room =
                    total - bytes + buffer.most <= self.size && self.allows_large(buffer.most, *of_holder - bytes);
                let can_finish = *bytes >= buffer.most || has_room;
                if can_finish {
                    *of_holder -= bytes;
                    total -= bytes;
                }
                !can_finish
            });
            if open.len() == before {
                return open.is_empty();
            }
        }
    }

    /// Looks at most once a second, unless it finds one.
    fn abandoned(&mut self, now: Millis) -> Option<u64> {
        if self.swept_at.0.abs_diff(now.0) < 1000 {
            return None;
        }
        let found =
            self.buffers.iter().find(|(_, buffer)| buffer.active_at + ABANDONED < now).map(|(ticket, _)| *ticket);
        if found.is_none() {
            self.swept_at = now;
        }
        found
    }

    fn gives_way_to(&self, ticket: u64, bytes: usize, waited: Millis, now: Millis) -> Option<u64> {
        let buffer = self.get(ticket).filter(|buffer| buffer.stage != Stage::Spare)?;
        let (own_bytes, own_oldest) = self.holding_of(buffer);
        let mut others = self.buffers.iter().filter(|(_, other)| other.holder != buffer.holder && other.bytes > 0);
        let patience = match self.kind {
            Kind::Strangers | Kind::Admin => return None,
            Kind::Webhook => return others.find(|(_, other)| other.is_unfinished()).map(|(ticket, _)| *ticket),
            _ if !self.is_within_share(ticket, buffer, bytes) => return None,
            Kind::Large if own_oldest != Some(ticket) => return None,
            Kind::Large => Millis::seconds(10),
            Kind::Small => Millis(250),
        };
        // What waits in queues must leave room for one upload of the usual largest size.
        let queued: usize =
            others.clone().filter(|(_, other)| other.stage == Stage::Queued).map(|(_, other)| other.bytes).sum();
        let queues_block = self.kind == Kind::Large && queued + buffer.most.min(DEFAULT_MAX_BODY) > self.size;
        let must_give_way = |other: &Buffer<T>| {
            let holds_more = self.holding_of(other).0 >= own_bytes;
            match other.stage {
                Stage::Queued => holds_more || queues_block,
                Stage::Arriving => holds_more && (waited >= patience || other.active_at + IDLE <= now),
                Stage::Blocked => holds_more && waited >= patience,
                Stage::Whole | Stage::Spare => false,
            }
        };
        let losers = others.filter(|(_, other)| must_give_way(other));
        losers
            .max_by_key(|(ticket, other)| (self.holding_of(other).0, other.bytes, **ticket))
            .map(|(ticket, _)| *ticket)
    }
}
