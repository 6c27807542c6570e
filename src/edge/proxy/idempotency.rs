//! The edge's part of `Idempotency-Key`: what makes two requests the same, and keeping a reply to give again.

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::auth::Caller;
use crate::edge::body::Body;
use crate::edge::body::allocation::Allocation;
use crate::edge::body::pool::{Kind, Stage};
use crate::edge::http::headers::Headers;
use crate::edge::http::request::Request;
use crate::edge::http::response::Response;
use crate::meter::multipart_boundary;
use crate::protocol::command::Idempotency;
use crate::protocol::verdict::{Kept, KeptReply};
use base64::prelude::{BASE64_STANDARD, Engine};
use js_sys::Uint8Array;
use memchr::memmem;
use sha2::{Digest, Sha256};

const MAX_KEY: usize = 256;
const MAX_KEPT_BYTES: usize = 1 << 20;
/// No more than the buffer that any reply is read with.
const ALWAYS_KEPT_BYTES: usize = 64 << 10;
pub const REPLAYED: (&str, &str) = ("idempotent-replayed", "true");

pub fn of_body(
    request: &Request,
    caller: &Caller,
    path: &str,
    body: Option<&Body>,
) -> Result<Option<Idempotency>, Refusal> {
    identify(request, caller, path, |hash| hash_body(request, body, hash))
}

/// Clients pick a new boundary for each attempt, so it is left out of a multipart body's hash.
pub fn hash_body(request: &Request, body: Option<&Body>, hash: &mut Sha256) {
    let Some(body) = body else { return };
    let Some(boundary) = request.headers.get("content-type").and_then(multipart_boundary) else {
        return body.each(|bytes| hash.update(bytes));
    };
    let mut unhashed = Vec::new();
    body.each(|bytes| {
        unhashed.extend_from_slice(bytes);
        hash_up_to_boundaries(hash, &mut unhashed, boundary.as_bytes());
    });
    hash.update(unhashed);
}

/// Leaves in `bytes` only what could be the start of a boundary.
fn hash_up_to_boundaries(hash: &mut Sha256, bytes: &mut Vec<u8>, boundary: &[u8]) {
    let mut from = 0;
    for at in memmem::find_iter(bytes, boundary) {
        hash.update(bytes.get(from..at).unwrap_or_default());
        hash.update("boundary");
        from = at + boundary.len();
    }
    let safe = bytes.len().saturating_sub(boundary.len()).max(from);
    hash.update(bytes.get(from..safe).unwrap_or_default());
    bytes.drain(..safe);
}

pub fn of_json(request: &Request, caller: &Caller, path: &str, body: &str) -> Result<Option<Idempotency>, Refusal> {
    identify(request, caller, path, |hash| hash.update(body))
}

fn identify(
    request: &Request,
    caller: &Caller,
    path: &str,
    hash_body: impl FnOnce(&mut Sha256),
) -> Result<Option<Idempotency>, Refusal> {
    let Some(sent) = request.headers.get("idempotency-key") else { return Ok(None) };
    let key = sent.strip_prefix('"').and_then(|key| key.strip_suffix('"')).unwrap_or(sent);
    if key.is_empty() || key.len() > MAX_KEY {
        let message = format!("Idempotency-Key: must be 1 to {MAX_KEY} bytes.");
        return Err(Refusal::new(Code::SchemaMismatch, message).param("Idempotency-Key"));
    }
    let mut body = Sha256::new_with_prefix([&request.method, "\n", &request.query, "\n"].concat());
    hash_body(&mut body);
    // Token callers who share an account must not be given each other's replies.
    let owner = caller.principal.token_caller().map_or("", |token_caller| &token_caller.id);
    Ok(Some(Idempotency {
        key: hex::encode(Sha256::digest([owner, path, "\n", key].concat())),
        body: hex::encode(body.finalize()),
    }))
}

/// A copy of a reply as it passes. It takes room as a spare, so it never holds up an upload.
pub struct Recording {
    status: u16,
    headers: Vec<(String, String)>,
    allocation: Allocation,
    length: usize,
}

impl Recording {
    pub fn new(request: &Request, account: &str, status: u16, headers: &Headers) -> Option<Self> {
        let headers =
            headers.iter().filter(|(name, _)| *name != "date").map(|(name, value)| (name.into(), value.into()));
        let allocation = Allocation::new(request, Kind::Large, account, MAX_KEPT_BYTES).ok()?;
        allocation.enter(Stage::Spare);
        Some(Self { status, headers: headers.collect(), allocation, length: 0 })
    }

    /// `None` once the reply is too large to keep, or there is no room for it.
    pub fn with(mut self, chunk: &Uint8Array) -> Option<Self> {
        self.length += chunk.length() as usize;
        let has_room = self.length <= ALWAYS_KEPT_BYTES || self.allocation.try_to_grow(self.length, Millis::ZERO)?;
        (has_room && self.length <= MAX_KEPT_BYTES).then_some(())?;
        // A copy, since a short chunk may be a view of a large buffer.
        self.allocation.chunks(|chunks| chunks.push(chunk.slice(0, chunk.length())))?;
        Some(self)
    }

    pub fn finish(self) -> Option<KeptReply> {
        let body: Vec<u8> = self.allocation.chunks(|chunks| chunks.iter().flat_map(Uint8Array::to_vec).collect())?;
        Some(KeptReply { status: self.status, headers: self.headers, body: BASE64_STANDARD.encode(body) })
    }
}

pub fn replay(kept: &Kept) -> Result<Response, Refusal> {
    let Kept::Reply(KeptReply { status, headers, body }) = kept else { return Err(Refusal::unavailable()) };
    let body = BASE64_STANDARD.decode(body).map_err(|_| Refusal::unavailable())?;
    let headers = headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain([REPLAYED]);
    Ok(Response::new(*status, headers.collect(), Uint8Array::from(&body[..])))
}
