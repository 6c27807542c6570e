//! A request's body: one decoded copy, held on the JavaScript side, within the isolate's room.

use super::Handled;
use super::call::Call;
use super::room::{Room, SMALL_BODY, Size};
use crate::account::verdict::Refusal;
use crate::host::{self, io};
use crate::meter::{BodyFault, BodyReader, Expect, FaultKind, Inflater, Inspection, Splice};
use crate::policy::errors::Code;
use crate::policy::json::object;
use crate::policy::node::shorten;
use crate::policy::route::DEFAULT_MAX_BODY;
use crate::policy::units::Millis;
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

/// Undoes a `Content-Encoding`, up to a limit.
struct Decoder {
    inflater: Inflater,
    length: usize,
    most: usize,
}

impl Decoder {
    fn new(encoding: &str, most: usize) -> Handled<Self> {
        let message = || format!("The Content-Encoding \"{}\" is not supported. Use gzip, or none.", shorten(encoding));
        let inflater = Inflater::for_encoding(encoding).ok_or_else(|| Refusal::new(Code::InvalidBody, message()))?;
        Ok(Self { inflater, length: 0, most })
    }

    /// `None` is the end of the body.
    fn add(&mut self, chunk: Option<&Uint8Array>, mut keep: impl FnMut(&[u8])) -> Handled<()> {
        let Self { inflater, length, most } = self;
        let mut count = |bytes: &[u8]| {
            *length = length.saturating_add(bytes.len());
            keep(bytes);
            *length <= *most
        };
        let decoded = match chunk {
            Some(chunk) => io::scan(chunk, |bytes| inflater.feed(bytes, &mut count)),
            None => inflater.finish(&mut count),
        };
        if self.length > self.most {
            return Err(too_large(self.most));
        }
        decoded.map_err(|cause| Refusal::new(Code::InvalidBody, format!("The body cannot be decompressed: {cause}.")))
    }

    /// Lets go of each chunk once it is decoded.
    fn decode(mut self, chunks: Vec<Uint8Array>) -> Handled<Vec<Uint8Array>> {
        let mut decoded = Vec::new();
        for chunk in chunks.into_iter().map(Some).chain([None]) {
            self.add(chunk.as_ref(), |bytes| decoded.push(bytes.into()))?;
        }
        Ok(decoded)
    }
}

/// The room of a body that comes in pieces. One of unknown size moves to the large lane only if it outgrows its own.
struct Growing<'a> {
    account: &'a str,
    room: Room,
    is_large: bool,
    most: usize,
}

impl<'a> Growing<'a> {
    async fn new(account: &'a str, size: Option<usize>, most: usize) -> Handled<Self> {
        let (lane, limit) = size.map_or((Size::Unknown, most.min(SMALL_BODY)), |size| (Size::Large, size));
        Ok(Self { account, room: Room::take(account, lane, 0, limit).await?, is_large: size.is_some(), most })
    }

    async fn grow(&mut self, bytes: usize) -> Handled<()> {
        if self.is_large || bytes.min(self.most) <= SMALL_BODY {
            return self.room.grow(bytes).await;
        }
        // The old claim must not expire while the new one is waited for.
        let keep_old = async {
            loop {
                self.room.keep();
                host::sleep(STALL).await;
            }
        };
        self.room = host::race(Room::take(self.account, Size::Large, bytes, self.most), keep_old).await?;
        self.is_large = true;
        Ok(())
    }
}

fn too_large(most: usize) -> Refusal {
    Refusal::new(Code::BodyTooLarge, format!("The body is larger than the {most} bytes that this path takes."))
}

fn broken_upload() -> Refusal {
    Refusal::new(Code::InvalidBody, "The body broke off, or stalled for a minute.")
}

async fn next_piece(call: &Call) -> Handled<Option<Uint8Array>> {
    host::within(STALL, io::chunk(call.client.read(PIECE))).await.and_then(Result::ok).ok_or_else(broken_upload)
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
            let room = Room::take(account, Size::Small, size, size).await?;
            let chunk = io::chunk(call.client.read_all()).await.map_err(|_| broken_upload())?;
            return Ok(Self { chunks: chunk.into_iter().collect(), room });
        }
        Box::pin(Self::read_in_pieces(call, account, encoding.as_deref(), size, most)).await
    }

    /// A compressed body is measured as it comes, and decoded only once there is room for the result.
    async fn read_in_pieces(
        call: &Call,
        account: &str,
        encoding: Option<&str>,
        size: Option<usize>,
        most: usize,
    ) -> Handled<Self> {
        let decoder = || encoding.map(|name| Decoder::new(name, most)).transpose();
        let (mut measure, mut growing) = (decoder()?, Growing::new(account, size, most).await?);
        let (mut chunks, mut length) = (Vec::new(), 0);
        loop {
            growing.grow(length + PIECE).await?;
            let piece = next_piece(call).await?;
            measure.iter_mut().try_for_each(|measure| measure.add(piece.as_ref(), |_| ()))?;
            let Some(piece) = piece else { break };
            length += piece.length() as usize;
            if length > most {
                return Err(too_large(most));
            }
            chunks.push(piece);
        }
        if let Some((measure, decoder)) = measure.zip(decoder()?) {
            growing.grow(length + measure.length).await?;
            (chunks, length) = (decoder.decode(chunks)?, measure.length);
        }
        growing.room.shrink(length);
        Ok(Self { chunks, room: growing.room })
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
    let text = String::from_utf8_lossy(text);
    let not_an_object = |_| Refusal::new(Code::SchemaMismatch, "The body must be a JSON object.");
    let fields: BTreeMap<String, &RawValue> = serde_json::from_str(&text).map_err(not_an_object)?;
    // Field by field, so that a number too large for any type is refused by name.
    let field = |(name, raw): (String, &RawValue)| match serde_json::from_str(raw.get()) {
        Ok(value) if depth(&value) <= MAX_JSON_DEPTH => Ok((name, value)),
        _ => {
            let name = shorten(&name);
            let message = format!("{name}: must be finite, well-formed and at most {MAX_JSON_DEPTH} levels deep.");
            Err(Refusal::new(Code::SchemaMismatch, message).param(&name))
        }
    };
    fields.into_iter().map(field).collect::<Handled<Vec<_>>>().map(object)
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
        host::within(STALL, host::settled(call.client.discard(most))).await;
    }
}
