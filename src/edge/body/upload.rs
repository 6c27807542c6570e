//! Reads a request's body block by block. Each block is no larger than what has arrived before it, so a sender pays
//! in bytes for the room that it takes.

use super::allocation::{Allocation, out_of_memory};
use super::decode::{Decoder, too_large};
use super::pool::{Kind, Stage};
use crate::base::boxed::boxed;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::auth::{self, Caller};
use crate::edge::http::request::Request;
use crate::edge::throttle::{self, Effort};
use crate::host::{self, race};
use crate::protocol::principal::sharing_name;
use js_sys::Uint8Array;
use std::rc::Rc;
use wasm_bindgen::JsCast;

pub const SMALL_BODY: usize = 256 << 10;
/// A body that brings no byte for this long is given up.
pub const STALL: Millis = Millis::seconds(20);
const LONGEST_UPLOAD: Millis = Millis::seconds(1800);
const FIRST_BLOCK: usize = 4 << 10;
const LARGEST_BLOCK: usize = 64 << 10;
/// What a request costs in memory beside its body.
const OVERHEAD: usize = 2 << 10;
/// A key that this isolate has not seen work is checked before its body takes more than this, or for longer.
const STRANGER_BYTES: usize = 32 << 10;
const STRANGER_TIME: Millis = Millis::seconds(1);

#[derive(Clone, Copy)]
pub enum Sender<'a> {
    Caller(&'a Caller),
    /// Its token has been checked.
    Admin,
    Webhook,
}

struct Upload<'a> {
    request: &'a Rc<Request>,
    sender: Sender<'a>,
    allocation: Allocation,
    /// The most bytes that it can come to hold.
    most: usize,
    length: usize,
    effort: Option<Effort>,
}

/// The whole body, decoded; and for a large one, the work that it has been.
pub async fn receive(
    request: &Rc<Request>,
    sender: Sender<'_>,
    max_body: usize,
) -> Result<(Allocation, Option<Effort>), Refusal> {
    let declared = match request.headers.content_length().map(usize::try_from) {
        Some(Ok(length)) if length <= max_body => Some(length),
        Some(_) => return Err(too_large(max_body)),
        None => None,
    };
    let encoding = request.headers.content_encoding();
    if let Some(name) = &encoding {
        Decoder::new(name, max_body)?;
    }
    let most = declared.filter(|_| encoding.is_none()).unwrap_or(max_body);
    let kind = match sender {
        Sender::Caller(caller) if throttle::has_worked(caller) => Kind::Small,
        Sender::Caller(_) => Kind::Strangers,
        Sender::Admin => Kind::Admin,
        Sender::Webhook => Kind::Webhook,
    };
    let allocation = sender.allocate(request, kind, most)?;
    let mut upload = Upload { request, sender, allocation, most, length: 0, effort: None };
    while declared != Some(upload.length) {
        let left = declared.map_or(usize::MAX, |declared| declared.saturating_sub(upload.length));
        if !upload.read_block(upload.length.clamp(FIRST_BLOCK, LARGEST_BLOCK).min(left)).await? {
            break;
        }
        if upload.length > declared.unwrap_or(max_body) {
            return Err(too_large(max_body));
        }
    }
    request.client.finish_reading();
    if let Some(encoding) = encoding {
        boxed(upload.decode(&encoding)).await?;
    }
    upload.allocation.enter(Stage::Whole).then_some((upload.allocation, upload.effort)).ok_or_else(out_of_memory)
}

fn broke_off() -> Refusal {
    Refusal::new(Code::InvalidBody, "The body broke off.")
}

impl Sender<'_> {
    fn allocate(self, request: &Request, kind: Kind, most: usize) -> Result<Allocation, Refusal> {
        let holder = match self {
            Self::Caller(caller) => sharing_name(&caller.account),
            Self::Admin => "",
            Self::Webhook => &request.id,
        };
        Allocation::new(request, kind, holder, if kind == Kind::Large { most } else { most + OVERHEAD })
    }
}

impl Upload<'_> {
    /// False at the end of the body.
    async fn read_block(&mut self, size: usize) -> Result<bool, Refusal> {
        let bytes = self.length + size;
        if !self.has_room(bytes) {
            boxed(self.find_memory(bytes)).await?;
        }
        let deadline = self.request.started + LONGEST_UPLOAD;
        let mut block = host::settled(self.request.client.fill(size, STALL.0 as f64, deadline.0 as f64));
        let prompt =
            if self.allocation.kind == Kind::Strangers { host::within(STRANGER_TIME, &mut block).await } else { None };
        if self.allocation.kind == Kind::Strangers && prompt.is_none() {
            boxed(self.check_sender(bytes)).await?;
        }
        let block = if let Some(block) = prompt { block } else { block.await };
        let block = block.map_err(|_| broke_off())?;
        if block.is_undefined() {
            return Ok(false);
        }
        let too_slow = |cause| Refusal::new(Code::RequestTimeout, format!("The body {cause}."));
        let gave_way = || too_slow("was still arriving when others needed its room");
        let block: Uint8Array = block.dyn_into().map_err(|_| match self.allocation.chunks(|_| ()) {
            Some(()) if host::now() >= deadline => too_slow("did not arrive within 30 minutes"),
            Some(()) => too_slow("stopped arriving for 20 seconds"),
            None => gave_way(),
        })?;
        self.length += block.length() as usize;
        self.allocation.chunks(|chunks| chunks.push(block)).ok_or_else(gave_way)?;
        self.effort.iter_mut().for_each(|effort| effort.bytes = self.length);
        Ok(true)
    }

    /// In its present pool, and at once.
    fn has_room(&self, bytes: usize) -> bool {
        let ceiling = match self.allocation.kind {
            Kind::Strangers => STRANGER_BYTES,
            Kind::Small => SMALL_BODY,
            _ => usize::MAX,
        };
        bytes.min(self.most) <= ceiling && self.allocation.try_to_grow(bytes + OVERHEAD, Millis::ZERO) == Some(true)
    }

    async fn find_memory(&mut self, bytes: usize) -> Result<(), Refusal> {
        if self.allocation.kind == Kind::Strangers {
            self.check_sender(self.length).await?;
        }
        match self.sender {
            Sender::Caller(caller) if self.allocation.kind == Kind::Small && bytes.min(self.most) > SMALL_BODY => {
                self.effort = Some(self.effort.take().map_or_else(|| Effort::begin(caller), Ok)?);
                self.move_to(Kind::Large, bytes).await
            }
            _ => self.wait_for_memory(&self.allocation, bytes).await,
        }
    }

    /// The runtime cancels a request 30 s after its client has gone, and a task that still waits then is never freed.
    async fn wait_for_memory(&self, allocation: &Allocation, bytes: usize) -> Result<(), Refusal> {
        let left = async {
            self.request.hang_up().await;
            Err(broke_off())
        };
        race(allocation.grow(bytes + OVERHEAD), left).await
    }

    async fn check_sender(&mut self, bytes: usize) -> Result<(), Refusal> {
        if let Sender::Caller(caller) = self.sender {
            auth::confirm(self.request, caller).await?;
        }
        self.move_to(Kind::Small, bytes).await
    }

    async fn move_to(&mut self, kind: Kind, bytes: usize) -> Result<(), Refusal> {
        let allocation = self.sender.allocate(self.request, kind, self.most)?;
        race(self.wait_for_memory(&allocation, bytes), self.allocation.remain(Stage::Blocked)).await?;
        let chunks = self.allocation.chunks(std::mem::take).ok_or_else(out_of_memory)?;
        allocation.chunks(|own| *own = chunks);
        self.allocation = allocation;
        Ok(())
    }

    /// It is decoded twice: for its size, and again once there is room for the result. No decoder is kept across a
    /// wait, so the isolate has one window at a time.
    async fn decode(&mut self, encoding: &str) -> Result<(), Refusal> {
        let measure = |allocation: &Allocation, most| {
            allocation.chunks(|chunks| Decoder::new(encoding, most)?.measure(chunks)).ok_or_else(out_of_memory)?
        };
        let unchecked = if let Sender::Admin = self.sender { SMALL_BODY } else { STRANGER_BYTES };
        let decoded = match (measure(&self.allocation, self.most.min(unchecked)), self.sender) {
            // A few bytes can be a great deal of work, which only a caller in good standing may ask for.
            (Err(refusal), Sender::Caller(caller)) if refusal.code == Code::BodyTooLarge => {
                if self.allocation.kind == Kind::Strangers {
                    self.check_sender(self.length).await?;
                }
                let effort = self.effort.take().map_or_else(|| Effort::begin(caller), Ok)?;
                let effort = self.effort.insert(effort);
                effort.bytes = self.most;
                effort.bytes = measure(&self.allocation, self.most)?;
                effort.bytes
            }
            (measured, _) => measured?,
        };
        if !self.has_room(self.length + decoded) {
            self.find_memory(self.length + decoded).await?;
        }
        let packed = self.allocation.chunks(std::mem::take).ok_or_else(out_of_memory)?;
        let plain = Decoder::new(encoding, self.most)?.decode(packed)?;
        self.allocation.chunks(|chunks| *chunks = plain).ok_or_else(out_of_memory)
    }
}
