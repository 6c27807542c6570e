//! One body's bytes, kept in its pool, where another request can take them away when it needs the room.
//!
//! Requests cannot wake each other's tasks, so one that waits for room polls.

use super::pool::{Buffer, Kind, MemoryPool, Stage};
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::http::request::Request;
use crate::host::{self, io::Client};
use js_sys::Uint8Array;
use std::cell::{Cell, OnceCell, RefCell};
use wasm_bindgen::prelude::wasm_bindgen;

const LONGEST_WAIT: Millis = Millis::seconds(300);
/// Of one holder in one pool, those that wait for room included.
const MAX_BUFFERS: usize = 4096;

struct Contents {
    chunks: Vec<Uint8Array>,
    /// To be told when the chunks are taken away.
    client: Client,
}

struct MemoryPools {
    /// In the order of `Kind`.
    all: [MemoryPool<Contents>; 5],
    tickets: u64,
}

thread_local! {
    static POOLS: OnceCell<RefCell<MemoryPools>> = const { OnceCell::new() };
    static PEAK: Cell<usize> = const { Cell::new(0) };
}

/// The most that has been held at once.
#[wasm_bindgen]
pub fn peak_buffered_bytes() -> usize {
    PEAK.get()
}

impl MemoryPools {
    fn new(request: &Request) -> Self {
        let largest_body = request.config.policy.routes.iter().map(|route| route.max_body).fold(56 << 20, usize::max);
        let sizes = [
            (Kind::Strangers, 2 << 20),
            (Kind::Webhook, 3 << 20),
            (Kind::Admin, 1 << 20),
            (Kind::Small, 12 << 20),
            (Kind::Large, largest_body),
        ];
        Self { all: sizes.map(|(kind, size)| MemoryPool::new(kind, size)), tickets: 0 }
    }
}

pub fn out_of_memory() -> Refusal {
    Refusal::new(Code::NoCapacity, "Too many uploads are in progress.").wait(Millis::seconds(10))
}

/// Given up when dropped.
pub struct Allocation {
    ticket: u64,
    pub kind: Kind,
}

impl Allocation {
    /// With no room yet, for a body that may grow to `most`.
    pub fn new(request: &Request, kind: Kind, holder: &str, most: usize) -> Result<Self, Refusal> {
        let ticket = POOLS.with(|pools| {
            let mut pools = pools.get_or_init(|| RefCell::new(MemoryPools::new(request))).borrow_mut();
            pools.tickets += 1;
            pools.tickets
        });
        let contents = Contents { chunks: Vec::new(), client: request.client.clone() };
        let buffer = Buffer {
            holder: holder.into(),
            bytes: 0,
            most,
            stage: Stage::Arriving,
            active_at: request.started,
            contents,
        };
        let allocation = Self { ticket, kind };
        let added =
            allocation.in_pool(|pool| (pool.count_of(holder) < MAX_BUFFERS).then(|| pool.insert(ticket, buffer)));
        added.map(|()| allocation).ok_or_else(out_of_memory)
    }

    fn in_pool<T>(&self, work: impl FnOnce(&mut MemoryPool<Contents>) -> Option<T>) -> Option<T> {
        POOLS.with(|pools| {
            let mut pools = pools.get()?.borrow_mut();
            let result = work(pools.all.get_mut(self.kind as usize)?);
            PEAK.set(PEAK.get().max(pools.all.iter().map(MemoryPool::used).sum()));
            result
        })
    }

    /// Whether it now has room for `bytes` in all; `None` if it has been taken away.
    pub fn try_to_grow(&self, bytes: usize, waited: Millis) -> Option<bool> {
        let now = host::now();
        let mut evicted = Vec::new();
        let fits = self.in_pool(|pool| {
            let bytes = bytes.min(pool.get(self.ticket)?.most);
            let fits = pool.make_room(self.ticket, bytes, waited, now, &mut evicted);
            let note = |buffer: &mut Buffer<Contents>| {
                buffer.active_at = now;
                buffer.bytes = if fits { bytes } else { buffer.bytes };
                if buffer.stage != Stage::Spare {
                    buffer.stage = if fits { Stage::Arriving } else { Stage::Blocked };
                }
            };
            pool.update(self.ticket, note).then_some(fits)
        });
        evicted.iter().for_each(|contents| contents.client.interrupt());
        fits
    }

    /// Waits for room for `bytes` in all.
    pub async fn grow(&self, bytes: usize) -> Result<(), Refusal> {
        let mut waited = Millis::ZERO;
        while !self.try_to_grow(bytes, waited).ok_or_else(out_of_memory)? {
            if waited >= LONGEST_WAIT {
                return Err(out_of_memory());
            }
            let pause = Millis((waited.0 / 8).clamp(10, 500));
            host::sleep(pause).await;
            waited += pause;
        }
        Ok(())
    }

    /// False if it has been taken away. Once a body is whole, it needs no more room than it has.
    pub fn enter(&self, stage: Stage) -> bool {
        let now = host::now();
        let change = |buffer: &mut Buffer<Contents>| {
            buffer.stage = stage;
            buffer.active_at = now;
            if matches!(stage, Stage::Whole | Stage::Queued) {
                buffer.most = buffer.bytes;
            }
        };
        self.in_pool(|pool| Some(pool.update(self.ticket, change))) == Some(true)
    }

    /// Shows, for as long as it is awaited, that the request is alive and at this stage.
    pub async fn remain<T>(&self, stage: Stage) -> T {
        loop {
            self.enter(stage);
            host::sleep(Millis::MINUTE).await;
        }
    }

    /// `None` if they have been taken away.
    pub fn chunks<T>(&self, work: impl FnOnce(&mut Vec<Uint8Array>) -> T) -> Option<T> {
        self.in_pool(|pool| Some(work(&mut pool.contents(self.ticket)?.chunks)))
    }

    pub fn release(&self) {
        self.in_pool(|pool| pool.remove(self.ticket));
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        self.release();
    }
}
