//! Judges the start of a 2xx reply, while the request could still go to another upstream.

use super::meter::ReplyMeter;
use super::reading::ReplyEnd;
use crate::base::units::Tokens;
use crate::meter::api::Api;
use crate::meter::blame::report::ErrorReport;

/// The most bytes that are held. The first events of a response each repeat its instructions and tools.
const LONGEST_START: usize = 16 << 10;
const LONGEST_PREAMBLE: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpeningState {
    /// Not one event or document is whole yet.
    Awaited,
    /// Only events that carry no output have come.
    Preamble,
    /// The reply is to be passed on.
    Committed,
    /// It is over before any output: [`ReplyEnd::Failed`] or [`ReplyEnd::BrokenOff`].
    Ended(ReplyEnd),
}

pub struct Opening {
    meter: ReplyMeter,
    /// The operation answers in this reply, so that nothing is lost or run twice if it is given up before its output.
    awaits_answer: bool,
    length: usize,
    documents: u64,
    state: OpeningState,
}

impl Opening {
    pub fn new(content_type: Option<&str>, awaits_answer: bool) -> Self {
        let meter = ReplyMeter::new(Api::Other, content_type, false);
        Self { meter, awaits_answer, length: 0, documents: 0, state: OpeningState::Awaited }
    }

    pub fn state(&self) -> OpeningState {
        self.state
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, OpeningState::Awaited | OpeningState::Preamble)
    }

    pub fn feed(&mut self, chunk: &[u8]) {
        // Line by line, so that it makes no difference what else has come in the same chunk.
        for line in chunk.split_inclusive(|byte| matches!(byte, b'\r' | b'\n')) {
            if !self.is_open() {
                return;
            }
            self.length = self.length.saturating_add(line.len());
            self.meter.feed(line);
            self.state = self.judge();
        }
    }

    /// The reply has come to its end.
    pub fn finish(&mut self) {
        if self.is_open() {
            self.state = match self.end() {
                ReplyEnd::Failed => OpeningState::Ended(ReplyEnd::Failed),
                ReplyEnd::BrokenOff if self.awaits_answer => OpeningState::Ended(ReplyEnd::BrokenOff),
                _ => OpeningState::Committed,
            };
        }
    }

    pub fn error(&self) -> ErrorReport {
        self.meter.error().cloned().unwrap_or_default()
    }

    fn end(&self) -> ReplyEnd {
        self.meter.reading(Tokens::ZERO).end
    }

    fn judge(&mut self) -> OpeningState {
        let Some(progress) = self.meter.findings().map(|findings| &findings.progress) else {
            return if self.length < LONGEST_START { self.state } else { OpeningState::Committed };
        };
        let is_held = self.awaits_answer && (progress.is_known_format || progress.pings >= progress.documents.max(1));
        let is_too_long = self.length >= if is_held { LONGEST_PREAMBLE } else { LONGEST_START };
        let has_output = !self.meter.text().is_zero() || progress.has_media;
        let has_new_document = std::mem::replace(&mut self.documents, progress.documents) < progress.documents;
        if !(has_new_document || has_output || is_too_long || progress.has_unreadable) {
            return self.state;
        }
        let goes_on = is_held && !(has_output || is_too_long || self.meter.is_complete());
        match self.end() {
            ReplyEnd::Failed => OpeningState::Ended(ReplyEnd::Failed),
            _ if goes_on && !progress.has_finished && !progress.has_unreadable => OpeningState::Preamble,
            _ => OpeningState::Committed,
        }
    }
}
