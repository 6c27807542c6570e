//! Meters a reply while it is relayed.

use super::documents::Documents;
use super::event_stream::EventStream;
use super::findings::Findings;
use super::reading::{Reading, ReplyEnd};
use crate::base::units::Tokens;
use crate::base::usage::Usage;
use crate::meter::api::Api;
use crate::meter::blame::report::{ErrorField, ErrorReport};
use crate::meter::bytes::split;
use crate::meter::estimate::text::TextEstimate;
use crate::meter::format::media_type::{essence, is_json};

/// Under a content type that does not say JSON or events, a longer reply is more than an error.
const LONGEST_UNDECLARED_ERROR: usize = 512;
const LONGEST_PLAIN_MESSAGE: usize = 256;

enum ReplyFormat {
    /// The first byte will tell.
    Undecided,
    Document(Documents),
    /// A document on each line.
    Lines(Documents),
    Events(EventStream),
    /// Plain text, unless it proves to be events under another content type.
    Text(EventStream, TextEstimate),
    Prose(TextEstimate),
    Binary,
}

pub struct ReplyMeter {
    format: ReplyFormat,
    api: Api,
    drops_usage: bool,
    declared: String,
    /// It is one JSON object, which an origin begins to send only when it has the whole answer.
    is_one_answer: bool,
    /// How many more bytes are worth reading.
    patience: Option<usize>,
    length: usize,
}

impl ReplyMeter {
    /// `drop_usage_chunk` says that weir, not the client, asked for usage in the stream.
    pub fn new(api: Api, content_type: Option<&str>, drop_usage_chunk: bool) -> Self {
        let declared = essence(content_type.unwrap_or_default());
        let format = match declared.split_once('/').unwrap_or_default() {
            (_, "event-stream") => ReplyFormat::Events(EventStream::new(drop_usage_chunk)),
            (_, "x-ndjson" | "ndjson" | "jsonl" | "x-jsonlines") => ReplyFormat::Lines(Documents::for_events()),
            ("audio" | "image" | "video", _) => ReplyFormat::Binary,
            _ => ReplyFormat::Undecided,
        };
        Self { format, api, drops_usage: drop_usage_chunk, declared, is_one_answer: false, patience: None, length: 0 }
    }

    /// For a reply that matters only if it is a short error.
    pub fn only_first(self, bytes: usize) -> Self {
        let format = if is_json(&self.declared) || matches!(self.format, ReplyFormat::Events(_)) {
            self.format
        } else {
            ReplyFormat::Binary
        };
        Self { format, patience: Some(bytes), ..self }
    }

    /// Whether further bytes can change nothing.
    pub fn is_idle(&self) -> bool {
        matches!(self.format, ReplyFormat::Binary)
    }

    /// `None`: relay the chunk as it is. `Some`: relay these bytes instead; there may be none.
    pub fn feed(&mut self, mut chunk: &[u8]) -> Option<Vec<u8>> {
        self.length = self.length.saturating_add(chunk.len());
        if let Some(left) = self.patience {
            self.patience = left.checked_sub(chunk.len());
            if self.patience.is_none() {
                self.format = ReplyFormat::Binary;
            }
        }
        let mut blank: &[u8] = &[];
        if let ReplyFormat::Undecided = self.format {
            (blank, chunk) = split(chunk, chunk.len() - chunk.trim_ascii_start().len());
            self.is_one_answer = chunk.starts_with(b"{");
            self.format = match chunk.first()? {
                // The caller chooses the words of a transcript, and could make them look like a bill.
                _ if self.api == Api::Transcription && !is_json(&self.declared) => {
                    ReplyFormat::Prose(TextEstimate::default())
                }
                b'{' | b'[' | 0xEF => ReplyFormat::Document(Documents::default()),
                _ => ReplyFormat::Text(EventStream::new(self.drops_usage), TextEstimate::default()),
            };
        }
        match &mut self.format {
            ReplyFormat::Undecided | ReplyFormat::Binary => {}
            ReplyFormat::Prose(text) => text.add(chunk),
            ReplyFormat::Document(json) => json.feed(chunk),
            ReplyFormat::Lines(json) => {
                for line in chunk.split_inclusive(|byte| *byte == b'\n') {
                    json.feed(line);
                    if line.ends_with(b"\n") {
                        json.next_document();
                    }
                }
            }
            ReplyFormat::Events(events) => return events.feed(chunk),
            ReplyFormat::Text(events, text) => {
                if self.declared.starts_with("text/") && !events.has_had_data() {
                    text.add(chunk);
                }
                return events.feed(chunk).map(|edited| [blank, &edited].concat());
            }
        }
        None
    }

    /// What was held back, to relay at the end.
    pub fn flush(&mut self) -> Vec<u8> {
        match &mut self.format {
            ReplyFormat::Events(events) | ReplyFormat::Text(events, _) => events.flush(),
            _ => Vec::new(),
        }
    }

    /// Whether the reply has said that it is over. Gemini's events never do: they end with the connection.
    pub fn is_complete(&self) -> bool {
        match &self.format {
            // Text or audio may begin with a JSON value by chance.
            ReplyFormat::Document(json) => json.findings().has_ended && is_json(&self.declared),
            ReplyFormat::Lines(json) => json.findings().has_ended,
            ReplyFormat::Events(events) | ReplyFormat::Text(events, _) => events.has_ended(),
            ReplyFormat::Undecided | ReplyFormat::Prose(_) | ReplyFormat::Binary => false,
        }
    }

    /// Whether the answer is over, so that only its usage is still to come.
    pub fn awaits_only_usage(&self) -> bool {
        let has_answered = self.findings().is_some_and(|findings| self.is_one_answer || findings.has_closed_answer());
        has_answered && self.patience.is_none() && self.awaits_usage()
    }

    pub fn awaits_usage(&self) -> bool {
        !self.is_complete() && !self.findings().is_some_and(Findings::has_final_usage)
    }

    /// The estimate of the output that has been fed.
    pub fn text(&self) -> Tokens {
        match (&self.format, self.findings()) {
            // Text in these replies is an echo.
            _ if self.api == Api::Embeddings => Tokens::ZERO,
            (_, Some(findings)) => findings.output.tokens(),
            (ReplyFormat::Text(_, text) | ReplyFormat::Prose(text), None) => text.tokens(),
            _ => Tokens::ZERO,
        }
    }

    /// As reported. What was not is estimated: the input as given, the output from what has been fed.
    pub fn reading(&self, input_estimate: Tokens) -> Reading {
        let estimate = Usage { input: input_estimate, output: self.text(), ..Usage::default() };
        let reading = match self.findings() {
            Some(findings) => findings.reading(estimate),
            None => Findings::default().reading(estimate),
        };
        Reading { end: self.end(reading.end), ..reading }
    }

    /// How the reply ends, given what its documents say and how they are framed.
    fn end(&self, said: ReplyEnd) -> ReplyEnd {
        let is_declared = is_json(&self.declared);
        match &self.format {
            ReplyFormat::Events(events) if events.is_empty() => ReplyEnd::BrokenOff,
            ReplyFormat::Events(events) if events.has_ended() && said == ReplyEnd::BrokenOff => ReplyEnd::Finished,
            ReplyFormat::Lines(_) if self.length == 0 => ReplyEnd::BrokenOff,
            ReplyFormat::Undecided if is_declared => ReplyEnd::BrokenOff,
            ReplyFormat::Events(_) | ReplyFormat::Lines(_) => said,
            ReplyFormat::Document(json) if is_declared => {
                let Findings { progress, has_ended, .. } = json.findings();
                // A client can make nothing of half an object, whatever marks it holds.
                let is_half = self.is_one_answer && !has_ended && !progress.has_unreadable;
                if is_half && said == ReplyEnd::Finished { ReplyEnd::BrokenOff } else { said }
            }
            // It may be a model's bare text, which the caller could have it write in any form.
            _ if said == ReplyEnd::Failed && self.length <= LONGEST_UNDECLARED_ERROR => said,
            _ => ReplyEnd::Finished,
        }
    }

    /// What it says of an error, if it reports one.
    pub fn error(&self) -> Option<&ErrorReport> {
        self.findings().filter(|findings| findings.progress.has_error).map(|findings| &findings.error)
    }

    /// The same for the body of a reply with an error's status, which may be cut anywhere.
    pub fn error_in(body: &[u8]) -> ErrorReport {
        let mut meter = Self::new(Api::Other, None, false);
        meter.feed(body);
        meter.findings().map(|findings| findings.error.clone()).unwrap_or_else(|| {
            let mut report = ErrorReport::default();
            report.add(ErrorField::Message, split(body, LONGEST_PLAIN_MESSAGE).0);
            report
        })
    }

    pub(super) fn findings(&self) -> Option<&Findings> {
        match &self.format {
            ReplyFormat::Text(events, _) if !events.has_had_data() => None,
            ReplyFormat::Document(json) | ReplyFormat::Lines(json) => Some(json.findings()),
            ReplyFormat::Events(events) | ReplyFormat::Text(events, _) => Some(events.json.findings()),
            ReplyFormat::Undecided | ReplyFormat::Prose(_) | ReplyFormat::Binary => None,
        }
    }
}
