//! Lease ids, and the memory of those already seen that makes a repeated command harmless.

use crate::policy::units::Millis;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use std::collections::BTreeSet;

const RANDOM_BITS: u32 = 80;
/// How far an id's time may be from the actor's clock, and so how long an id is remembered.
const TOLERANCE: Millis = Millis::seconds(30);

/// The edge's time in milliseconds, then 80 random bits. A session's id is its lease's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeaseId(u128);

impl LeaseId {
    pub fn new(time: Millis, random: u128) -> Self {
        Self(u128::from(time.0) << RANDOM_BITS | random & ((1 << RANDOM_BITS) - 1))
    }

    pub fn bits(self) -> u128 {
        self.0
    }

    pub fn time(self) -> Millis {
        Millis((self.0 >> RANDOM_BITS) as u64)
    }

    pub fn parse(hex: &str) -> Option<Self> {
        let plain = hex.len() == 32 && hex.bytes().all(|byte| byte.is_ascii_hexdigit());
        u128::from_str_radix(hex, 16).ok().filter(|_| plain).map(Self)
    }

    /// A text that sorts the newest id first.
    pub fn descending(self) -> String {
        Self(!self.0).to_string()
    }
}

impl std::fmt::Display for LeaseId {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&hex(&self.0.to_be_bytes()))
    }
}

pub fn hex(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len() * 2);
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    text.extend(digits.filter_map(|digit| char::from_digit(digit.into(), 16)));
    text
}

impl Serialize for LeaseId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for LeaseId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("not a lease id"))
    }
}

/// Kept in memory only. Of the ids seen before a restart, only the newest time is stored, and it becomes the floor.
#[derive(Default)]
pub(super) struct Seen {
    /// Ids up to this time may have been forgotten.
    floor: Millis,
    recent: BTreeSet<LeaseId>,
}

impl Seen {
    pub fn above(floor: Millis) -> Self {
        Self { floor, recent: BTreeSet::new() }
    }

    pub fn forget_before(&mut self, now: Millis) {
        self.floor = self.floor.max(now - TOLERANCE);
        while self.recent.first().is_some_and(|id| id.time() <= self.floor) {
            self.recent.pop_first();
        }
    }

    /// Remembers `id`. If it may have been seen before, the error is a time that a new id can take.
    pub fn first_sight(&mut self, id: LeaseId, now: Millis) -> Result<(), Millis> {
        let is_new = id.time() > self.floor && id.time() <= now + TOLERANCE && self.recent.insert(id);
        if is_new { Ok(()) } else { Err(now.max(self.floor + Millis(1))) }
    }
}
