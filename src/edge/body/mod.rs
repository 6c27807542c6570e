//! A request's body: one decoded copy, held on the JavaScript side, within the isolate's room for bodies.

pub mod allocation;
mod decode;
pub mod json;
pub mod pool;
mod splice;
#[cfg(test)]
mod tests;
pub mod upload;

use super::http::request::Request;
use super::throttle::Effort;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::host::{self, io, race};
use crate::meter::{BodyReader, Expect, Inspection, Splice};
use allocation::{Allocation, out_of_memory};
use js_sys::Array;
use pool::Stage;
use std::cell::Cell;
use std::rc::Rc;
use upload::{STALL, Sender};

pub struct Body {
    allocation: Allocation,
    /// Counted against the account, unless the body is sent.
    effort: Cell<Option<Effort>>,
}

impl Body {
    pub async fn read(request: &Rc<Request>, sender: Sender<'_>, max_body: usize) -> Result<Self, Refusal> {
        let (allocation, effort) = upload::receive(request, sender, max_body).await?;
        Ok(Self { allocation, effort: Cell::new(effort) })
    }

    fn scan<E>(&self, mut look: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        self.allocation
            .chunks(|chunks| chunks.iter().try_for_each(|chunk| io::scan(chunk, &mut look)))
            .unwrap_or(Ok(()))
    }

    /// This and [`Self::each`] are for a body that has just been read: later, it may have been taken away.
    pub fn inspect(&self, expect: Expect) -> Result<Inspection, Refusal> {
        let mut reader = BodyReader::new(expect);
        self.scan(|bytes| reader.feed(bytes))?;
        Ok(reader.finish()?)
    }

    pub fn each(&self, mut look: impl FnMut(&[u8])) {
        _ = self.scan(|bytes| {
            look(bytes);
            Ok::<_, ()>(())
        });
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut all = Vec::new();
        self.each(|bytes| all.extend_from_slice(bytes));
        all
    }

    /// For as long as its request waits in a queue. It ends if the body has to give way.
    pub async fn queued(&self, request: &Request) -> Refusal {
        if self.allocation.enter(Stage::Queued) {
            _ = race(host::settled(request.client.interrupted()), self.allocation.remain(Stage::Queued)).await;
        }
        let message = "This request's body gave up its room to others while it waited in a queue. Nothing was charged.";
        Refusal::new(Code::NoCapacity, message).wait(Millis::seconds(10))
    }

    /// False once it has had to make way for other bodies.
    pub fn is_kept(&self) -> bool {
        self.allocation.chunks(|_| ()).is_some()
    }

    /// What to send, with `splices` applied.
    pub fn pieces(&self, splices: &[Splice]) -> Result<Array, Refusal> {
        self.effort.take().into_iter().for_each(Effort::was_useful);
        self.allocation.enter(Stage::Whole);
        self.allocation.chunks(|chunks| splice::splice(chunks, splices)).ok_or_else(out_of_memory)
    }

    /// For as long as it is being sent.
    pub async fn sending<T>(&self) -> T {
        self.allocation.remain(Stage::Whole).await
    }

    /// Keeps it for another attempt, for as long as no other body needs the room.
    pub fn keep_as_spare(&self) {
        self.allocation.enter(Stage::Spare);
    }

    /// Lets go of the bytes. Their room stays taken, since those who were given them may still hold them.
    pub fn forget(&self) {
        self.allocation.chunks(Vec::clear);
    }

    pub fn release(&self) {
        self.allocation.release();
    }
}

/// A client that is still sending would see a broken pipe in place of the refusal.
pub async fn discard(request: &Request, max_body: usize) {
    if request.client.has_unread_body() {
        host::within(STALL, host::settled(request.client.discard(max_body.saturating_mul(2), STALL.0 as f64))).await;
    }
}
