//! Meters a reply while it is relayed.

use super::documents::Documents;
use super::event_stream::EventStream;
use super::findings::Findings;
use super::reading::Reading;
use crate::base::units::Tokens;
use crate::base::usage::Usage;
use crate::meter::api::Api;
use crate::meter::bytes::split;
use crate::meter::estimate::text::TextEstimate;
use crate::meter::format::media_type::{essence, is_json};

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
    reader: ReplyFormat,
    api: Api,
    drops_usage: bool,
    declared: String,
    /// It is one JSON object, which an origin begins to send only when it has the whole answer.
    is_one_answer: bool,
    /// How many more bytes are worth reading.
    patience: Option<usize>,
}

impl ReplyMeter {
    /// `drop_usage_chunk` says that weir, not the client, asked for usage in the stream.
    pub fn new(api: Api, content_type: Option<&str>, drop_usage_chunk: bool) -> Self {
        let declared = essence(content_type.unwrap_or_default());
        let reader = match declared.split_once('/').unwrap_or_default() {
            (_, "event-stream") => ReplyFormat::Events(EventStream::new(drop_usage_chunk)),
            (_, "x-ndjson" | "ndjson" | "jsonl" | "x-jsonlines") => ReplyFormat::Lines(Documents::for_events()),
            ("audio" | "image" | "video", _) => ReplyFormat::Binary,
            _ => ReplyFormat::Undecided,
        };
        Self { reader, api, drops_usage: drop_usage_chunk, declared, is_one_answer: false, patience: None }
    }

    /// For a reply that matters only if it is a short error.
    pub fn only_first(self, bytes: usize) -> Self {
        let reader = if is_json(&self.declared) || matches!(self.reader, ReplyFormat::Events(_)) {
            self.reader
        } else {
            ReplyFormat::Binary
        };
        Self { reader, patience: Some(bytes), ..self }
    }

    /// Whether further bytes can change nothing.
    pub fn is_idle(&self) -> bool {
        matches!(self.reader, ReplyFormat::Binary)
    }

    /// `None`: relay the chunk as it is. `Some`: relay these bytes instead; there may be none.
    pub fn feed(&mut self, mut chunk: &[u8]) -> Option<Vec<u8>> {
        if let Some(left) = self.patience {
            self.patience = left.checked_sub(chunk.len());
            if self.patience.is_none() {
                self.reader = ReplyFormat::Binary;
            }
        }
        let mut blank: &[u8] = &[];
        if let ReplyFormat::Undecided = self.reader {
            (blank, chunk) = split(chunk, chunk.len() - chunk.trim_ascii_start().len());
            self.is_one_answer = chunk.starts_with(b"{");
            self.reader = match chunk.first()? {
                // The caller chooses the words of a transcript, and could make them look like a bill.
                _ if self.api == Api::Transcription && !is_json(&self.declared) => {
                    ReplyFormat::Prose(TextEstimate::default())
                }
                b'{' | b'[' | 0xEF => ReplyFormat::Document(Documents::default()),
                _ => ReplyFormat::Text(EventStream::new(self.drops_usage), TextEstimate::default()),
            };
        }
        match &mut self.reader {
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
        match &mut self.reader {
            ReplyFormat::Events(events) | ReplyFormat::Text(events, _) => events.flush(),
            _ => Vec::new(),
        }
    }

    /// Whether the reply has said that it is over. Gemini's events never do: they end with the connection.
    pub fn is_complete(&self) -> bool {
        match &self.reader {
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
        match (&self.reader, self.findings()) {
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
        match self.findings() {
            Some(findings) => findings.reading(estimate),
            None => Findings::default().reading(estimate),
        }
    }

    fn findings(&self) -> Option<&Findings> {
        match &self.reader {
            ReplyFormat::Text(events, _) if !events.has_had_data() => None,
            ReplyFormat::Document(json) | ReplyFormat::Lines(json) => Some(json.findings()),
            ReplyFormat::Events(events) | ReplyFormat::Text(events, _) => Some(events.json.findings()),
            ReplyFormat::Undecided | ReplyFormat::Prose(_) | ReplyFormat::Binary => None,
        }
    }
}
