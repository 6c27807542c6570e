//! Bounds the request bodies that one isolate holds at a time. A body that does not fit waits, unread.
//!
//! A claim grows as its bytes arrive, so a slow upload keeps out only what it has really sent. As in the banker's
//! algorithm, it may grow only while every body in the lane can still be finished in some order.
//! Requests cannot wake each other, and a cancelled one runs no `Drop`: so waiters poll, and claims expire.

use super::Handled;
use crate::account::verdict::Refusal;
use crate::host;
use crate::policy::errors::Code;
use crate::policy::route::LARGEST_BODY;
use crate::policy::units::Millis;
use js_sys::Uint8Array;
use std::cell::RefCell;
use std::collections::HashMap;
use wasm_bindgen::prelude::wasm_bindgen;

pub const SMALL_BODY: usize = 256 << 10;
const POLL: Millis = Millis(25);
const LONGEST_WAIT: Millis = Millis::seconds(300);
const CLAIM_LIFETIME: Millis = Millis::seconds(120);

/// Each size of body has a lane of its own, so that uploads never hold up chat.
#[derive(Clone, Copy)]
pub enum Size {
    Small,
    /// Chunked or compressed, and small so far.
    Unknown,
    Large,
}

struct Claim {
    account: String,
    bytes: usize,
    /// What it may grow to.
    most: usize,
    /// Sent, and kept in case of a fallback until another body needs the room.
    spare: Option<Vec<Uint8Array>>,
    expires: Millis,
}

struct Lane {
    size: usize,
    claims: HashMap<u64, Claim>,
    /// The sums of the claims' `bytes` and `most`.
    used: usize,
    promised: u64,
}

struct Lanes {
    small: Lane,
    unknown: Lane,
    large: Lane,
    tickets: u64,
    peak: usize,
}

thread_local! {
    static LANES: RefCell<Lanes> = {
        let [small, unknown, large] = [16 << 20, 8 << 20, LARGEST_BODY].map(Lane::new);
        RefCell::new(Lanes { small, unknown, large, tickets: 0, peak: 0 })
    };
}

/// The most that has been claimed at once.
#[wasm_bindgen]
pub fn peak_buffered_bytes() -> usize {
    LANES.with_borrow(|lanes| lanes.peak)
}

impl Lane {
    fn new(size: usize) -> Self {
        Self { size, claims: HashMap::new(), used: 0, promised: 0 }
    }

    fn insert(&mut self, ticket: u64, claim: Claim) {
        self.used += claim.bytes;
        self.promised += claim.most as u64;
        self.claims.insert(ticket, claim);
    }

    fn remove(&mut self, ticket: u64) -> Option<Claim> {
        let claim = self.claims.remove(&ticket)?;
        self.used -= claim.bytes;
        self.promised -= claim.most as u64;
        Some(claim)
    }

    fn remove_while(&mut self, unwanted: impl Fn(&Self, &Claim) -> bool) {
        while let Some((&ticket, _)) = self.claims.iter().find(|(_, claim)| unwanted(self, claim)) {
            self.remove(ticket);
        }
    }

    /// One account leaves a third of the lane to the others.
    fn share(&self) -> usize {
        self.size / 3 * 2
    }

    /// One body may go past its account's share, while that account's other bodies are few.
    fn allows(&self, bytes: usize, of_account: usize, of_all: usize) -> bool {
        of_all + bytes <= self.size && (of_account + bytes <= self.share() || of_account <= self.size / 8)
    }

    /// Whether `newcomer`, which is not among the claims, can be added with none left unable to finish.
    fn has_room_for(&self, newcomer: &Claim) -> bool {
        let mut open: Vec<&Claim> = self.claims.values().filter(|own| own.bytes > 0 && own.spare.is_none()).collect();
        let mut held: HashMap<&str, usize> = HashMap::new();
        open.iter().for_each(|claim| *held.entry(&claim.account).or_default() += claim.bytes);
        let (mut total, own) = (held.values().sum(), held.entry(&newcomer.account).or_default());
        if !self.allows(newcomer.bytes, *own, total) {
            return false;
        }
        (*own, total) = (*own + newcomer.bytes, total + newcomer.bytes);
        open.push(newcomer);
        loop {
            let before = open.len();
            open.retain(|claim| {
                let own = held.entry(&claim.account).or_default();
                let without = (*own - claim.bytes, total - claim.bytes);
                let can_finish = claim.bytes == claim.most || self.allows(claim.most, without.0, without.1);
                if can_finish {
                    (*own, total) = without;
                }
                !can_finish
            });
            if open.len() == before {
                return open.is_empty();
            }
        }
    }

    /// Adds `claim` with `bytes` if they fit, and otherwise as it is.
    fn try_to_grow(&mut self, ticket: u64, claim: Claim, bytes: usize, now: Millis) -> bool {
        let before = claim.bytes;
        let mut claim = Claim { bytes: bytes.min(claim.most), expires: now + CLAIM_LIFETIME, ..claim };
        if self.promised + claim.most as u64 <= self.share() as u64 {
            self.insert(ticket, claim);
            return true;
        }
        self.remove_while(|_, claim| claim.expires <= now);
        let fits = claim.bytes <= before || self.has_room_for(&claim);
        if !fits {
            claim.bytes = before;
        }
        self.insert(ticket, claim);
        self.remove_while(|lane, claim| lane.used > lane.size && claim.spare.is_some());
        fits
    }
}

/// A claim, given up when dropped.
pub struct Room {
    ticket: u64,
    size: Size,
}

impl Room {
    /// Room for the first `bytes` of a body that may grow to `most`.
    pub async fn take(account: &str, size: Size, bytes: usize, most: usize) -> Handled<Self> {
        let ticket = LANES.with_borrow_mut(|lanes| {
            lanes.tickets += 1;
            lanes.tickets
        });
        let (room, now) = (Self { ticket, size }, host::now());
        let claim = Claim { account: account.into(), bytes: 0, most, spare: None, expires: now };
        if !room.in_lane(|lane| lane.try_to_grow(ticket, claim, bytes, now)) {
            Box::pin(room.grow(bytes)).await?;
        }
        Ok(room)
    }

    /// Waits until the claim is `bytes` in all.
    pub async fn grow(&self, bytes: usize) -> Handled<()> {
        let (ticket, give_up) = (self.ticket, host::now() + LONGEST_WAIT);
        loop {
            let now = host::now();
            match self.in_lane(|lane| lane.remove(ticket).map(|claim| lane.try_to_grow(ticket, claim, bytes, now))) {
                Some(true) => return Ok(()),
                Some(false) if now < give_up => host::sleep(POLL).await,
                _ => {
                    let message = "Too many uploads are in progress.";
                    return Err(Refusal::new(Code::NoCapacity, message).wait(Millis::seconds(10)));
                }
            }
        }
    }

    fn in_lane<T>(&self, work: impl FnOnce(&mut Lane) -> T) -> T {
        LANES.with_borrow_mut(|lanes| {
            let result = work(match self.size {
                Size::Small => &mut lanes.small,
                Size::Unknown => &mut lanes.unknown,
                Size::Large => &mut lanes.large,
            });
            lanes.peak = lanes.peak.max(lanes.small.used + lanes.unknown.used + lanes.large.used);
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

    /// The body is whole, and needs no more than this.
    pub fn shrink(&self, bytes: usize) {
        self.change(|claim| (claim.bytes, claim.most) = (claim.bytes.min(bytes), claim.bytes.min(bytes)));
    }

    pub fn store_spare(&self, chunks: Vec<Uint8Array>) {
        self.change(|claim| claim.spare = Some(chunks));
    }

    /// `None` if another body has needed the room.
    pub fn take_spare(&self) -> Option<Vec<Uint8Array>> {
        self.change(|claim| claim.spare.take())?
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.in_lane(|lane| lane.remove(self.ticket));
    }
}
