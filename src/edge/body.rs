//! A request's body: one decoded copy, held on the JavaScript side, within the isolate's room.

use super::Handled;
use super::call::Call;
use super::room::{Room, SMALL_BODY};
use crate::account::verdict::Refusal;
use crate::host::{self, io};
use crate::meter::{BodyFault, BodyReader, Expect, FaultKind, Inflater, Inspection, Splice};
use crate::policy::errors::Code;
use crate::policy::node::shorten;
use crate::policy::route::DEFAULT_MAX_BODY;
use crate::policy::units::Millis;
use js_sys::futures::JsFuture;
use js_sys::{Array, Uint8Array};
use serde_json::Value as Json;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// An upload that brings no piece for this long is given up, to free its room.
const STALL: Millis = Millis::MINUTE;
const PIECE: usize = 64 << 10;
/// Limits on the JSON bodies of weir's own endpoints.
const MAX_JSON: usize = SMALL_BODY;
const MAX_JSON_DEPTH: usize = 32;

pub struct Body {
    pub chunks: Vec<Uint8Array>,
    pub room: Room,
}

/// Decodes chunks and keeps them, up to a limit.
struct Store {
    inflater: Option<Inflater>,
    chunks: Vec<Uint8Array>,
    length: usize,
    most: usize,
}

impl Store {
    fn new(encoding: Option<&str>, most: usize) -> Handled<Self> {
        let inflater = encoding.map(|name| {
            let message = || format!("The Content-Encoding \"{}\" is not supported. Use gzip, or none.", shorten(name));
            Inflater::for_encoding(name).ok_or_else(|| Refusal::new(Code::InvalidBody, message()))
        });
        Ok(Self { inflater: inflater.transpose()?, chunks: Vec::new(), length: 0, most })
    }

    /// `None` is the end of the body.
    fn add(&mut self, chunk: Option<&Uint8Array>) -> Handled<()> {
        let Self { inflater, chunks, length, most } = self;
        let mut keep = |piece: Uint8Array| {
            *length = length.saturating_add(piece.length() as usize);
            chunks.extend((*length <= *most).then_some(piece));
            *length <= *most
        };
        let decoded = match (inflater, chunk) {
            (Some(inflater), Some(chunk)) => io::scan(chunk, |bytes| inflater.feed(bytes, &mut |out| keep(out.into()))),
            (Some(inflater), None) => inflater.finish(&mut |out| keep(out.into())),
            (None, chunk) => Ok(_ = chunk.cloned().map(keep)),
        };
        if self.length > self.most {
            return Err(too_large(self.most));
        }
        decoded.map_err(|cause| Refusal::new(Code::InvalidBody, format!("The body cannot be decompressed: {cause}.")))
    }
}

fn too_large(most: usize) -> Refusal {
    Refusal::new(Code::BodyTooLarge, format!("The body is larger than the {most} bytes that this path takes."))
}

fn broken_upload() -> Refusal {
    Refusal::new(Code::InvalidBody, "The body broke off, or stalled for a minute.")
}

async fn next_piece(call: &Call, size: usize) -> Handled<Option<Uint8Array>> {
    host::within(STALL, io::chunk(call.client.read(size))).await.and_then(Result::ok).ok_or_else(broken_upload)
}

impl Body {
    pub async fn read(call: &Call, account: &str, most: usize) -> Handled<Self> {
        call.notes().max_body = Some(most);
        let (declared, encoding) = (call.headers.content_length(), call.headers.content_encoding());
        let declared = match declared.map(usize::try_from) {
            Some(Ok(length)) if length <= most => Some(length),
            Some(_) => return Err(too_large(most)),
            None => None,
        };
        let size = declared.filter(|_| encoding.is_none());
        if let Some(size @ ..=SMALL_BODY) = size {
            let room = Room::take(account, size).await?;
            let chunk = io::chunk(call.client.read_all()).await.map_err(|_| broken_upload())?;
            let mut store = Store::new(None, most)?;
            store.add(chunk.as_ref())?;
            return Ok(Self { chunks: store.chunks, room });
        }
        Box::pin(Self::read_in_pieces(call, account, encoding.as_deref(), size, most)).await
    }

    /// A body of unknown size starts in the small lane, and moves to the large one only if it outgrows that.
    async fn read_in_pieces(
        call: &Call,
        account: &str,
        encoding: Option<&str>,
        size: Option<usize>,
        most: usize,
    ) -> Handled<Self> {
        let mut store = Store::new(encoding, if size.is_some() { most } else { most.min(SMALL_BODY) })?;
        let mut room = Room::take(account, size.unwrap_or(store.most)).await?;
        // Kept while the body may still move, to be decoded again.
        let mut start = (store.most < most).then(Vec::new);
        let mut received = 0;
        loop {
            let piece = next_piece(call, PIECE).await?;
            room.keep();
            received += piece.as_ref().map_or(0, |piece| piece.length() as usize);
            if received > most {
                return Err(too_large(most));
            }
            start.iter_mut().for_each(|start| start.push(piece.clone()));
            let added = store.add(piece.as_ref());
            if let Some(start) = start.take_if(|_| store.length.max(received) > SMALL_BODY) {
                store = Store::new(encoding, most)?;
                room = Room::take(account, most).await?;
                start.iter().try_for_each(|piece| store.add(piece.as_ref()))?;
            } else {
                added?;
            }
            if piece.is_none() {
                room.shrink(store.length);
                return Ok(Self { chunks: store.chunks, room });
            }
        }
    }

    pub fn inspect(&self, expect: Expect) -> Handled<Inspection> {
        let mut reader = BodyReader::new(expect);
        self.chunks.iter().try_for_each(|chunk| io::scan(chunk, |bytes| reader.feed(bytes)))?;
        Ok(reader.finish()?)
    }

    pub fn each(&self, mut look: impl FnMut(&[u8])) {
        for chunk in &self.chunks {
            _ = io::scan(chunk, |bytes| {
                look(bytes);
                Ok::<_, ()>(())
            });
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut all = Vec::new();
        self.each(|bytes| all.extend_from_slice(bytes));
        all
    }
}

/// A body with `splices` applied, as views of its chunks.
pub fn splice(chunks: &[Uint8Array], splices: &[Splice]) -> Array {
    let pieces = Array::new();
    let mut from = 0;
    for Splice { range, with } in splices {
        push_range(&pieces, chunks, from, range.start);
        pieces.push(&Uint8Array::from(&with[..]));
        from = range.end;
    }
    push_range(&pieces, chunks, from, usize::MAX);
    pieces
}

fn push_range(pieces: &Array, chunks: &[Uint8Array], from: usize, to: usize) {
    let mut offset = 0;
    for chunk in chunks {
        let length = chunk.length() as usize;
        match (from.saturating_sub(offset), to.saturating_sub(offset).min(length)) {
            (0, end) if end == length => _ = pieces.push(chunk),
            (start, end) if start < end => _ = pieces.push(&chunk.subarray(start as u32, end as u32)),
            _ => {}
        }
        offset += length;
    }
}

impl From<BodyFault> for Refusal {
    fn from(fault: BodyFault) -> Self {
        let code = match fault.kind {
            FaultKind::InvalidJson => Code::InvalidJson,
            FaultKind::InvalidMultipart => Code::InvalidMultipart,
            FaultKind::SchemaMismatch => Code::SchemaMismatch,
            FaultKind::CapExceeded => Code::CapExceeded,
            FaultKind::InvalidAudio => Code::InvalidAudio,
            FaultKind::InvalidTurns => Code::InvalidTurns,
        };
        Self { param: fault.param, ..Self::new(code, fault.message) }
    }
}

/// The JSON object sent to one of weir's own endpoints. No body at all is an empty object.
pub async fn read_json(call: &Call, account: &str) -> Handled<Json> {
    let body = Body::read(call, account, MAX_JSON).await?;
    let bytes = body.to_vec();
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
    if text.is_empty() {
        return Ok(Json::Object(Default::default()));
    }
    body.inspect(Expect { content_type: Some("application/json"), api: None, fields: &[], needs_model: false })?;
    let not_an_object = |_| Refusal::new(Code::SchemaMismatch, "The body must be a JSON object.");
    let fields: BTreeMap<String, &RawValue> = serde_json::from_slice(text).map_err(not_an_object)?;
    // Field by field, so that a number too large for any type is refused by name.
    let field = |(name, raw): (String, &RawValue)| match serde_json::from_str(raw.get()) {
        Ok(value) if depth(&value) <= MAX_JSON_DEPTH => Ok((name, value)),
        _ => {
            let name = shorten(&name);
            let message = format!("{name}: must be finite, well-formed and at most {MAX_JSON_DEPTH} levels deep.");
            Err(Refusal::new(Code::SchemaMismatch, message).param(&name))
        }
    };
    fields.into_iter().map(field).collect::<Handled<_>>().map(Json::Object)
}

fn depth(value: &Json) -> usize {
    match value {
        Json::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Json::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// A client that is still sending would see a broken pipe in place of the refusal.
pub async fn discard(call: &Call) {
    let most = call.notes().max_body.unwrap_or(DEFAULT_MAX_BODY).saturating_mul(2);
    if call.client.has_unread_body() {
        host::within(STALL, JsFuture::from(call.client.discard(most))).await;
    }
}
