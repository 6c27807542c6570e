//! Decides what form a request body has, and passes its pieces to the reader of that form.

use super::expect::Expect;
use super::fault::{BodyFault, Checked, FaultKind};
use super::inspection::{Form, Inspection};
use super::json_body::JsonBody;
use super::multipart::Multipart;
use crate::base::units::Tokens;
use crate::meter::api::Api;
use crate::meter::bytes::keep;
use crate::meter::estimate::audio::Recording;
use crate::meter::format::media_type::{essence, is_json};
use crate::meter::format::url_form::UrlForm;

const ENCODING_BYTES: usize = 4;

#[allow(clippy::large_enum_variant, reason = "JSON is the common case, and a box would cost it an allocation")]
enum BodyParser<'a> {
    Json(JsonBody<'a>),
    Multipart(Multipart<'a>),
    Opaque,
    Failed(Box<BodyFault>),
}

pub struct BodyReader<'a> {
    expect: Expect<'a>,
    reader: BodyParser<'a>,
    /// While the body need not be JSON: what it must still begin with to be taken for JSON.
    unproven: &'static [u8],
    /// Enough to tell the encoding.
    first_bytes: Vec<u8>,
    /// Beside `reader`, since `curl -d` gives JSON this content type too.
    url_form: Option<UrlForm<'a>>,
    /// The body, where it may be nothing but a recording.
    recording: Option<Recording>,
}

impl<'a> BodyReader<'a> {
    pub fn new(expect: Expect<'a>) -> Self {
        let declared = essence(expect.content_type.unwrap_or_default());
        let (reader, unproven): (_, &[u8]) = if declared == "multipart/form-data" {
            let multipart = match expect.fields {
                [] if expect.cap_field.is_none() => Multipart::new(&expect),
                _ => Err(FaultKind::InvalidJson.of_body("must be JSON on this route, not multipart/form-data")),
            };
            (multipart.map_or_else(BodyParser::Failed, BodyParser::Multipart), b"")
        } else if is_json(&declared) || expect.api.is_some() || !expect.fields.is_empty() {
            (BodyParser::Json(JsonBody::new(&expect)), b"")
        } else if expect.needs_model || expect.counts_items || expect.text_field.is_some() {
            (BodyParser::Json(JsonBody::new(&expect)), b"{\"")
        } else {
            (BodyParser::Opaque, b"")
        };
        let url_form = (declared == "application/x-www-form-urlencoded").then(|| {
            let priced = [expect.needs_model.then_some(expect.model_field), expect.counts_items.then_some("n")];
            UrlForm::new(priced.into_iter().flatten().collect())
        });
        let recording = expect.measures_audio.then(Recording::default);
        Self { expect, reader, unproven, first_bytes: Vec::new(), url_form, recording }
    }

    pub fn feed(&mut self, chunk: &[u8]) -> Result<(), BodyFault> {
        keep(&mut self.first_bytes, chunk, ENCODING_BYTES);
        self.recording.iter_mut().for_each(|recording| recording.add(chunk));
        self.sniff(chunk);
        self.url_form.iter_mut().for_each(|form| form.feed(chunk));
        let fed = match &mut self.reader {
            BodyParser::Json(json) => json.feed(chunk),
            BodyParser::Multipart(multipart) => multipart.feed(chunk),
            BodyParser::Opaque | BodyParser::Failed(_) => Ok(()),
        };
        if let Err(fault) = fed {
            self.reader = BodyParser::Failed(fault);
        }
        match &self.reader {
            BodyParser::Failed(fault) if self.unproven.is_empty() && self.first_bytes.len() == ENCODING_BYTES => {
                Err(explain(fault, &self.first_bytes))
            }
            _ => Ok(()),
        }
    }

    pub fn finish(self) -> Result<Inspection, BodyFault> {
        let read = match self.reader {
            _ if self.first_bytes.is_empty() => empty(&self.expect),
            BodyParser::Json(json) => json.finish(),
            BodyParser::Multipart(multipart) => multipart.finish(),
            BodyParser::Opaque => Ok(Inspection::new(Form::Opaque)),
            BodyParser::Failed(fault) => Err(fault),
        };
        let is_opaque = read.as_ref().map_or(!self.unproven.is_empty(), |inspection| inspection.form == Form::Opaque);
        if let Some(field) = self.url_form.and_then(|form| form.found).filter(|_| is_opaque) {
            let complaint = format!("has the field `{field}`, so must be JSON or multipart/form-data");
            return Err(*FaultKind::InvalidJson.of_body(&complaint));
        }
        match read {
            _ if is_opaque => {
                let audio = self.recording.map(|recording| recording.duration()).unwrap_or_default();
                Ok(Inspection { audio, ..Inspection::new(Form::Opaque) })
            }
            Ok(inspection) if self.expect.api == Some(Api::Embeddings) => {
                Ok(Inspection { output_cap: Some(Tokens::ZERO), choices: 1, ..inspection })
            }
            Ok(inspection) => Ok(inspection),
            Err(fault) => Err(explain(&fault, &self.first_bytes)),
        }
    }

    /// A body that begins like an object is held to JSON, since the origin might find a model in it. Zeros and
    /// byte-order marks are passed over, so that this goes for UTF-16 too.
    fn sniff(&mut self, chunk: &[u8]) {
        for &byte in chunk {
            let Some((&expected, rest)) = self.unproven.split_first() else { return };
            match byte {
                _ if byte == expected => self.unproven = rest,
                b'}' if expected == b'"' => self.unproven = rest,
                0 | b' ' | b'\t' | b'\r' | b'\n' | 0xEF | 0xBB | 0xBF | 0xFE | 0xFF => {}
                _ => {
                    self.reader = BodyParser::Opaque;
                    self.unproven = b"";
                }
            }
        }
    }
}

/// JSON begins with ASCII, so zeros or a byte-order mark give a wider encoding away.
fn explain(fault: &BodyFault, first_bytes: &[u8]) -> BodyFault {
    let encoding = match first_bytes {
        _ if fault.kind != FaultKind::InvalidJson => return fault.clone(),
        [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] | [b'{' | b'[', 0, 0, 0] | [0, 0, 0, b'{' | b'['] => "UTF-32",
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [1..0x80, 0, 1..0x80, 0] | [0, 1..0x80, 0, 1..0x80] => "UTF-16",
        _ => return fault.clone(),
    };
    *FaultKind::InvalidJson.of_body(&format!("is in {encoding}, but JSON must be in UTF-8"))
}

fn empty(expect: &Expect) -> Checked<Inspection> {
    if expect.api.is_some() {
        return Err(FaultKind::InvalidJson.of_body("is empty, but must be a JSON object"));
    }
    JsonBody::new(expect).feed(b"{}")?;
    Ok(Inspection::new(Form::Empty))
}
