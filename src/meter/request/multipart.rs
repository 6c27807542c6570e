//! Reads `multipart/form-data` for its fields, without keeping the files. It is strict wherever lenient servers
//! differ on where a part begins or what it is called.

use super::expect::Expect;
use super::fault::{Checked, FaultKind};
use super::form_fields::{FormField, FormFields};
use super::inspection::{Form, Inspection, ModelPlace};
use crate::meter::bytes::split;
use crate::meter::format::media_type::parameter;
use std::ops::Range;

const MAX_BOUNDARY: usize = 256;
const MAX_HEADER_LINE: usize = 8192;
/// How much of a chunk is copied and searched at a time.
const WINDOW: usize = 16 * 1024;

#[derive(Clone, Copy, PartialEq)]
enum Content {
    Preamble,
    Part(FormField),
    Epilogue,
}

#[derive(Clone, Copy, PartialEq)]
enum MultipartState {
    Content(Content),
    /// The rest of a delimiter's line.
    AfterDelimiter,
    /// What the part holds, once a header has said so, and whether it has a transfer encoding.
    Headers(Option<FormField>, bool),
}

pub struct Multipart<'a> {
    /// Two dashes and the boundary.
    delimiter: String,
    fields: FormFields<'a>,
    state: MultipartState,
    /// Bytes that cannot be judged until more come.
    pending: Vec<u8>,
    /// Where `pending` begins in the body, counting a line break that is imagined before the body.
    offset: usize,
    /// Whether `pending` begins with the line break before some content, which may also be the one before a delimiter.
    at_content_start: bool,
    first_delimiter: usize,
    model_range: Option<Range<usize>>,
}

const CRLF: &[u8] = b"\r\n";

fn invalid<T>(cause: &str) -> Checked<T> {
    Err(FaultKind::InvalidMultipart.of_body(&["is not valid multipart/form-data: ", cause].concat()))
}

impl<'a> Multipart<'a> {
    pub fn new(expect: &Expect<'a>) -> Checked<Self> {
        let boundary = parameter(expect.content_type.unwrap_or_default(), "boundary").ok().flatten();
        let Some(boundary) = boundary.filter(|text| (1..=MAX_BOUNDARY).contains(&text.len())) else {
            return invalid("its Content-Type needs exactly one boundary");
        };
        Ok(Self {
            delimiter: ["--", boundary].concat(),
            fields: FormFields::new(expect),
            state: MultipartState::Content(Content::Preamble),
            pending: CRLF.to_vec(),
            offset: 0,
            at_content_start: true,
            first_delimiter: 0,
            model_range: None,
        })
    }

    pub fn feed(&mut self, chunk: &[u8]) -> Checked {
        let mut pending = std::mem::take(&mut self.pending);
        for window in chunk.chunks(WINDOW) {
            pending.extend_from_slice(window);
            let mut rest = pending.as_slice();
            while let Some(used) = self.step(rest)? {
                self.offset = self.offset.wrapping_add(used);
                rest = split(rest, used).1;
            }
            pending.drain(..pending.len() - rest.len());
        }
        self.pending = pending;
        Ok(())
    }

    pub fn finish(self) -> Checked<Inspection> {
        if self.state != MultipartState::Content(Content::Epilogue) {
            return invalid("it ends before its closing boundary");
        }
        let field = self.fields.expect.model_field.into();
        let new_part = ModelPlace::NewPart { at: self.first_delimiter, delimiter: self.delimiter, field };
        let model_place = self.model_range.map_or(new_part, ModelPlace::PartValue);
        let mut inspection = Inspection { model_place, ..Inspection::new(Form::Multipart) };
        self.fields.finish(&mut inspection)?;
        Ok(inspection)
    }

    /// How many bytes it used, or `None` if it needs more.
    fn step(&mut self, bytes: &[u8]) -> Checked<Option<usize>> {
        let (content, is_encoded) = match self.state {
            MultipartState::Content(content) => return self.read_content(content, bytes),
            MultipartState::AfterDelimiter if bytes.starts_with(b"--") => {
                self.state = MultipartState::Content(Content::Epilogue);
                return Ok(Some(2));
            }
            MultipartState::AfterDelimiter => (None, false),
            MultipartState::Headers(content, is_encoded) => (content, is_encoded),
        };
        let Some(line) = first_line(bytes)? else { return Ok(None) };
        if self.state == MultipartState::AfterDelimiter {
            if !line.trim_ascii().is_empty() {
                return invalid("text follows a boundary on its line");
            }
            self.state = MultipartState::Headers(None, false);
        } else if line.is_empty() {
            self.begin_content(content, is_encoded)?;
            return Ok(Some(0));
        } else {
            self.state = self.read_header(&String::from_utf8_lossy(line), content, is_encoded)?;
        }
        Ok(Some(line.len() + CRLF.len()))
    }

    fn read_header(&mut self, line: &str, content: Option<FormField>, is_encoded: bool) -> Checked<MultipartState> {
        let Some((name, value)) = line.split_once(':').filter(|(name, _)| !name.contains([' ', '\t'])) else {
            return invalid("a part has a malformed header");
        };
        if name.eq_ignore_ascii_case("content-transfer-encoding") {
            let is_plain = ["7bit", "8bit", "binary"].iter().any(|as_is| value.trim().eq_ignore_ascii_case(as_is));
            return Ok(MultipartState::Headers(content, is_encoded || !is_plain));
        }
        if !name.eq_ignore_ascii_case("content-disposition") {
            return Ok(MultipartState::Headers(content, is_encoded));
        }
        let (None, Ok(Some(field))) = (content, parameter(value, "name")) else {
            return invalid("a part needs exactly one plain name");
        };
        let filename = parameter(value, "filename").unwrap_or(Some(""));
        Ok(MultipartState::Headers(Some(self.fields.classify(field, filename)?), is_encoded))
    }

    fn begin_content(&mut self, field: Option<FormField>, is_encoded: bool) -> Checked {
        let Some(field) = field else { return invalid("a part has no Content-Disposition") };
        let model_field = self.fields.expect.model_field;
        if field == FormField::Model && self.model_range.replace(self.offset..self.offset).is_some() {
            return Err(FaultKind::InvalidMultipart.of_field(model_field, "is given twice"));
        }
        if is_encoded && matches!(field, FormField::Model | FormField::Count) {
            let name = if field == FormField::Model { model_field } else { "n" };
            return Err(FaultKind::InvalidMultipart.of_field(name, "must not have a transfer encoding"));
        }
        self.fields.begin(field);
        let content = Content::Part(field);
        self.state = MultipartState::Content(content);
        self.at_content_start = true;
        Ok(())
    }

    fn read_content(&mut self, content: Content, bytes: &[u8]) -> Checked<Option<usize>> {
        let delimiter = self.delimiter.as_bytes();
        let reach = CRLF.len() + delimiter.len();
        let found = match content {
            // Some servers take the first delimiter wherever it stands in its line.
            Content::Preamble => memchr::memmem::find(bytes, delimiter).map(|at| at.saturating_sub(1)),
            _ => memchr::memchr2_iter(b'\r', b'\n', bytes).find(|&at| split(bytes, at + 1).1.starts_with(delimiter)),
        };
        let Some(line_break) = found else {
            let settled = bytes.len().saturating_sub(reach);
            if settled == 0 || self.at_content_start && settled < CRLF.len() {
                return Ok(None);
            }
            self.take(content, split(bytes, settled).0)?;
            return Ok(Some(settled));
        };
        let before = split(bytes, line_break + 1).0;
        let Some(value) = before.strip_suffix(CRLF) else {
            self.take(content, split(before, line_break).0)?;
            return invalid("a boundary does not follow CRLF");
        };
        match content {
            Content::Preamble => self.first_delimiter = self.offset + value.len(),
            Content::Epilogue => return invalid("a part follows the closing boundary"),
            _ if self.at_content_start && value.is_empty() => return invalid("a part's headers have no end"),
            _ => {}
        }
        self.take(content, value)?;
        if let Content::Part(field) = content {
            self.fields.end(field)?;
        }
        self.state = MultipartState::AfterDelimiter;
        Ok(Some(value.len() + reach))
    }

    fn take(&mut self, content: Content, bytes: &[u8]) -> Checked {
        let bytes = if std::mem::take(&mut self.at_content_start) { split(bytes, CRLF.len()).1 } else { bytes };
        match content {
            // A lenient server could find JSON or a named part there.
            Content::Preamble if memchr::memchr2(b'{', b'=', bytes).is_some() => {
                return invalid("it has data before its first boundary");
            }
            Content::Part(field) => {
                self.fields.add(field, bytes);
                self.model_range
                    .iter_mut()
                    .filter(|_| field == FormField::Model)
                    .for_each(|range| range.end += bytes.len());
            }
            _ => {}
        }
        Ok(())
    }
}

/// Without its CRLF. `None` until all of it has come.
fn first_line(bytes: &[u8]) -> Checked<Option<&[u8]>> {
    match memchr::memchr2(b'\r', b'\n', split(bytes, MAX_HEADER_LINE).0).map(|end| split(bytes, end)) {
        Some((line, [b'\r', b'\n', ..])) => Ok(Some(line)),
        Some((_, [b'\r'])) => Ok(None),
        Some(_) => invalid("a line does not end in CRLF"),
        None if bytes.len() < MAX_HEADER_LINE => Ok(None),
        None => invalid(&format!("a part's header is longer than {MAX_HEADER_LINE} bytes")),
    }
}
