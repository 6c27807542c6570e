//! Bounds the request bodies that one isolate holds at a time. A body that does not fit waits, unread.
//!
//! Requests cannot wake each other, and a cancelled one runs no `Drop`: so waiters poll, and claims expire.

use super::Handled;
use crate::account::verdict::Refusal;
use crate::host;
use crate::policy::errors::Code;
use crate::policy::route::LARGEST_BODY;
use crate::policy::units::Millis;
use js_sys::Uint8Array;
use std::cell::RefCell;
use std::collections::BTreeMap;
use wasm_bindgen::prelude::wasm_bindgen;

/// Bodies up to this size have a lane of their own, so that uploads never hold up chat.
pub const SMALL_BODY: usize = 256 << 10;
const SMALL_LANE: usize = 16 << 20;
const POLL: Millis = Millis(25);
const LONGEST_WAIT: Millis = Millis::seconds(300);
const CLAIM_LIFETIME: Millis = Millis::seconds(120);

struct Claim {
    account: String,
    bytes: usize,
    state: State,
    expires: Millis,
}

enum State {
    Waiting,
    Holding,
    /// Sent, and kept in case of a fallback until another body needs the room.
    Spare(Vec<Uint8Array>),
}

struct Lane {
    size: usize,
    /// In order of arrival.
    claims: BTreeMap<u64, Claim>,
    used: usize,
    waiting: usize,
}

struct Lanes {
    small: Lane,
    large: Lane,
    tickets: u64,
    peak: usize,
}

thread_local! {
    static LANES: RefCell<Lanes> = const {
        RefCell::new(Lanes { small: Lane::new(SMALL_LANE), large: Lane::new(LARGEST_BODY), tickets: 0, peak: 0 })
    };
}

/// The most that has been claimed at once.
#[wasm_bindgen]
pub fn peak_buffered_bytes() -> usize {
    LANES.with_borrow(|lanes| lanes.peak)
}

impl Lane {
    const fn new(size: usize) -> Self {
        Self { size, claims: BTreeMap::new(), used: 0, waiting: 0 }
    }

    fn insert(&mut self, ticket: u64, claim: Claim) {
        match claim.state {
            State::Waiting => self.waiting += 1,
            _ => self.used += claim.bytes,
        }
        self.claims.insert(ticket, claim);
    }

    fn remove(&mut self, ticket: u64) -> Option<Claim> {
        let claim = self.claims.remove(&ticket)?;
        match claim.state {
            State::Waiting => self.waiting -= 1,
            _ => self.used -= claim.bytes,
        }
        Some(claim)
    }

    /// One account leaves a third of the lane to the others, unless a single body needs more.
    fn share(&self) -> usize {
        self.size / 3 * 2
    }

    /// The earliest waiter that fits goes first.
    fn next_to_fit(&self) -> Option<u64> {
        let mut held: BTreeMap<&str, usize> = BTreeMap::new();
        for claim in self.claims.values().filter(|claim| matches!(claim.state, State::Holding)) {
            *held.entry(&claim.account).or_default() += claim.bytes;
        }
        let free = self.size.saturating_sub(held.values().sum());
        let fits = |claim: &Claim| {
            claim.bytes <= free && held.get(&*claim.account).is_none_or(|own| own + claim.bytes <= self.share())
        };
        self.claims
            .iter()
            .find(|(_, claim)| matches!(claim.state, State::Waiting) && fits(claim))
            .map(|(ticket, _)| *ticket)
    }

    fn first(&self, wanted: impl Fn(&Claim) -> bool) -> Option<u64> {
        self.claims.iter().find(|(_, claim)| wanted(claim)).map(|(ticket, _)| *ticket)
    }

    fn let_in(&mut self, now: Millis) {
        while let Some(ticket) = self.first(|claim| claim.expires <= now) {
            self.remove(ticket);
        }
        while let Some((ticket, claim)) = self.next_to_fit().and_then(|ticket| Some((ticket, self.remove(ticket)?))) {
            self.insert(ticket, Claim { state: State::Holding, ..claim });
        }
        while let Some(ticket) = self.first(|claim| self.used > self.size && matches!(claim.state, State::Spare(_))) {
            self.remove(ticket);
        }
    }
}

/// A claim, given up when dropped.
pub struct Room {
    ticket: u64,
    is_small: bool,
}

impl Room {
    pub async fn take(account: &str, bytes: usize) -> Handled<Self> {
        let ticket = LANES.with_borrow_mut(|lanes| {
            lanes.tickets += 1;
            lanes.tickets
        });
        let (room, started) = (Self { ticket, is_small: bytes <= SMALL_BODY }, host::now());
        let is_roomy = room.in_lane(|lane| {
            let is_roomy = lane.waiting == 0 && lane.used + bytes <= lane.share();
            let state = if is_roomy { State::Holding } else { State::Waiting };
            lane.insert(ticket, Claim { account: account.into(), bytes, state, expires: started + CLAIM_LIFETIME });
            is_roomy
        });
        while !is_roomy && !room.try_to_enter() {
            if host::now() > started + LONGEST_WAIT {
                let message = "Too many uploads are in progress.";
                return Err(Refusal::new(Code::NoCapacity, message).wait(Millis::seconds(10)));
            }
            host::sleep(POLL).await;
        }
        Ok(room)
    }

    fn try_to_enter(&self) -> bool {
        self.keep();
        self.in_lane(|lane| {
            lane.let_in(host::now());
            lane.claims.get(&self.ticket).is_some_and(|claim| matches!(claim.state, State::Holding))
        })
    }

    fn in_lane<T>(&self, work: impl FnOnce(&mut Lane) -> T) -> T {
        LANES.with_borrow_mut(|lanes| {
            let result = work(if self.is_small { &mut lanes.small } else { &mut lanes.large });
            lanes.peak = lanes.peak.max(lanes.small.used + lanes.large.used);
            result
        })
    }

    fn change<T>(&self, change: impl FnOnce(&mut Claim) -> T) -> Option<T> {
        self.in_lane(|lane| {
            let mut claim = lane.remove(self.ticket)?;
            let result = change(&mut claim);
            lane.insert(self.ticket, claim);
            Some(result)
        })
    }

    /// Shows that the request is alive.
    pub fn keep(&self) {
        self.change(|claim| claim.expires = host::now() + CLAIM_LIFETIME);
    }

    pub fn shrink(&self, bytes: usize) {
        self.change(|claim| claim.bytes = claim.bytes.min(bytes));
    }

    pub fn store_spare(&self, chunks: Vec<Uint8Array>) {
        self.change(|claim| claim.state = State::Spare(chunks));
    }

    /// `None` if another body has needed the room.
    pub fn take_spare(&self) -> Option<Vec<Uint8Array>> {
        match self.change(|claim| std::mem::replace(&mut claim.state, State::Holding))? {
            State::Spare(chunks) => Some(chunks),
            _ => None,
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.in_lane(|lane| lane.remove(self.ticket));
    }
}
