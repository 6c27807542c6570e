//! Gathers what the values of a reply say: usage, generated text, and how far the answer has come.

use super::place::{Label, Place};
use super::progress::{LAST_EVENTS, Progress};
use super::reading::{Reading, ReplyEnd, UsagePart};
use super::repetition::Repetition;
use super::reported::Reported;
use super::searches::Searches;
use super::steps::Steps;
use super::usage_field::{Breakdown, UsageField};
use crate::base::units::{Millis, Tokens};
use crate::base::usage::{Unit, Usage};
use crate::meter::blame::report::{ErrorField, ErrorReport};
use crate::meter::estimate::text::TextEstimate;
use crate::meter::json::scalar::Number;

/// Nothing but the usage need follow these, or any event whose type ends in `.done`.
const CLOSING_EVENTS: [&[u8]; 4] = [b"content_block_stop", b"message_delta", b"content-end", b"step.stop"];
/// A day.
const MAX_AUDIO_SECONDS: f64 = 86_400.0;

/// What counts only once its document is whole.
#[derive(Default)]
pub struct Pending {
    /// A count of the output covers the rest of its document too.
    reports_output: bool,
    closes_answer: bool,
    is_first: bool,
    is_last: bool,
    is_item_done: bool,
    pub items: Option<u64>,
    has_status: bool,
}

/// What a frame of a session says about a response.
#[derive(Default)]
pub struct Turn {
    pub stage: Option<Stage>,
    pub id: Vec<u8>,
    /// It is one of the Responses API, and not a realtime one.
    pub is_text: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Begins,
    GoesOn,
    GivesOutput,
    HasError,
    Ends,
}

#[derive(Default)]
pub struct Findings {
    pub pending: Pending,
    pub output: TextEstimate,
    pub progress: Progress,
    pub error: ErrorReport,
    pub repetition: Repetition,
    pub searches: Searches,
    pub steps: Steps,
    pub turn: Turn,
    pub has_other_fields: bool,
    pub has_ended: bool,
    reported: Reported,
    /// Of a breakdown.
    entry_kind: Vec<u8>,
    entry_figure: Option<u64>,
    model: Vec<u8>,
    tier: Vec<u8>,
    is_fast: bool,
    items: Option<u64>,
    billed_audio: Option<Millis>,
    audio: Option<Millis>,
    /// How many documents have counted the output, other than Anthropic's first.
    output_reports: u64,
    /// Anthropic counts a few tokens of output before there is any.
    opening_count: Tokens,
    /// The estimate when the output was last reported, when the answer last closed, and when both had happened.
    reported_at: Tokens,
    closed_at: Option<TextEstimate>,
    final_at: Option<TextEstimate>,
}

impl Findings {
    pub fn read_number(&mut self, place: Place, number: Number) {
        let duration = || {
            let seconds = number.value().filter(|seconds| (0.0..=MAX_AUDIO_SECONDS).contains(seconds))?;
            Some(Millis((seconds * 1e3).round() as u64)).filter(|span| !span.is_zero())
        };
        match place {
            Place::Figure(field) => number.count().into_iter().for_each(|value| self.report(field, value)),
            Place::EntryFigure => self.entry_figure = number.count(),
            Place::BilledSearches => self.searches.pending.billed = number.count().filter(|n| Reported::is_sound(*n)),
            Place::BilledSeconds => self.billed_audio = duration().or(self.billed_audio),
            Place::Seconds => self.audio = duration().max(self.audio),
            Place::Label(Label::Error(ErrorField::Name)) => self.error.add(ErrorField::Name, number.0),
            _ => {}
        }
    }

    fn report(&mut self, field: UsageField, value: u64) {
        match &mut self.steps.current {
            Some(step) => _ = step.reported.set(field, value),
            None => self.pending.reports_output |= self.reported.set(field, value) && field.is_output(),
        }
    }

    pub fn read_label(&mut self, label: Label, text: &[u8]) {
        let calls = &mut self.searches.pending;
        match (label, text) {
            (_, b"") => {}
            (Label::EventType, _) => self.read_event_type(text),
            (Label::NestedEventType, _) => self.read_stage(text),
            (Label::Status, _) => self.pending.has_status = true,
            (Label::Model, _) => text.clone_into(&mut self.model),
            (Label::Tier, _) => text.clone_into(&mut self.tier),
            (Label::Speed, b"fast") => self.is_fast = true,
            (Label::FinishReason, b"error") => self.progress.has_error = true,
            (Label::FinishReason, _) => (self.pending.closes_answer, self.progress.has_finished) = (true, true),
            (Label::StopReason, _) => self.progress.read_stop_reason(text),
            (Label::StopCategory, _) => self.progress.read_category(lower(text)),
            (Label::HandoverCategory, _) => self.steps.read_category(lower(text)),
            (Label::OutputType, b"web_search_call") => calls.web += 1,
            (Label::OutputType, b"file_search_call") => calls.files += 1,
            (Label::ActionType, b"open_page" | b"find_in_page" | b"find") => calls.page_reads += 1,
            (Label::EntryKind, _) => text.clone_into(&mut self.entry_kind),
            (Label::IterationType, _) => self.steps.read_iteration_type(text),
            (Label::StepModel, _) => self.steps.current.iter_mut().for_each(|step| step.model = name(text)),
            (Label::ResponseId, _) => text.clone_into(&mut self.turn.id),
            (Label::ResponseObject, _) => self.turn.is_text = text == b"response",
            (Label::Error(field), _) => self.error.add(field, text),
            _ => {}
        }
    }

    fn read_event_type(&mut self, kind: &[u8]) {
        self.progress.read_event_type(kind);
        self.read_stage(kind);
        self.pending.is_first = kind == b"message_start";
        self.pending.is_last = LAST_EVENTS.contains(&kind);
        self.pending.closes_answer |= CLOSING_EVENTS.contains(&kind) || kind.ends_with(b".done");
        self.pending.is_item_done = kind == b"response.output_item.done";
        if let b"image_generation.completed" | b"image_edit.completed" = kind {
            self.pending.items = Some(self.items.unwrap_or(0) + 1);
        }
    }

    fn read_stage(&mut self, kind: &[u8]) {
        self.turn.stage = Some(match kind {
            b"response.created" => Stage::Begins,
            b"response.queued" | b"response.in_progress" => Stage::GoesOn,
            b"response.done" | b"response.completed" | b"response.failed" | b"response.incomplete" => Stage::Ends,
            b"error" => Stage::HasError,
            _ if kind.ends_with(b".delta") => Stage::GivesOutput,
            _ => return,
        });
    }

    pub fn end_entry(&mut self, breakdown: Breakdown) {
        if let Some((field, value)) = breakdown.field(&self.entry_kind).zip(self.entry_figure.take()) {
            self.report(field, value);
        }
        self.entry_kind.clear();
    }

    /// The document is whole.
    pub fn commit(&mut self) {
        let pending = std::mem::take(&mut self.pending);
        self.progress.documents += 1;
        self.has_ended |= pending.is_last;
        if pending.closes_answer {
            self.closed_at = Some(self.output);
        }
        if pending.reports_output {
            self.output_reports += u64::from(!pending.is_first);
            self.reported_at = self.output.tokens();
            self.final_at = self.closed_at;
        }
        if pending.is_first {
            self.opening_count = self.reported.get(UsageField::Output).unwrap_or_default();
        }
        self.repetition.commit();
        self.reported.end_report();
        self.searches.commit(pending.is_item_done);
        // A job that has only been accepted lists nothing yet.
        self.items = pending.items.filter(|items| *items > 0 || !pending.has_status).or(self.items);
    }

    /// Forgets what is left of a document, which has broken off unless it was committed.
    pub fn abandon(&mut self) {
        if self.pending.reports_output {
            self.reported_at = self.output.tokens();
        }
        self.pending = Pending::default();
        self.steps.current = None;
        self.searches.abandon();
        if !self.progress.has_error {
            self.error.clear();
        }
    }

    pub fn has_closed_answer(&self) -> bool {
        self.closed_at == Some(self.output)
    }

    pub fn has_final_usage(&self) -> bool {
        self.final_at == Some(self.output)
    }

    /// `estimate` stands in for what was not reported.
    pub fn reading(&self, estimate: Usage) -> Reading {
        let (totals, has_input, is_estimated) = self.totals(estimate);
        let mut answer =
            UsagePart { model: name(&self.model), quantities: self.reported.divide(totals), ..UsagePart::default() };
        let has_counted_output = totals.output > self.opening_count.max(Tokens(1));
        let mut has_answered = !estimate.output.is_zero() || has_counted_output || self.progress.has_media;
        if let Some(last) = self.steps.last_attempt() {
            answer = UsagePart { model: last.model.clone().or(answer.model), ..last.clone() };
            has_answered = !last.quantities.usage().output.is_zero();
        }
        answer.refusal = self.progress.refusal().filter(|_| !has_answered);
        if answer.refusal.is_some() && self.output_reports == 0 {
            answer.quantities = answer.quantities.only(Unit::is_input);
        }
        let searches = self.reported.get(UsageField::Searches).max(self.reported.get(UsageField::BilledSearches));
        let searches = searches.unwrap_or_default().0;
        answer.quantities.add(Unit::Search, searches.max(self.searches.of_web(&self.model, self.has_ended)));
        answer.quantities.add(Unit::FileSearch, self.searches.of_files());

        let extras = self.steps.extras();
        let items = self.reported.get(UsageField::Pages).map(|pages| pages.0).or(self.items);
        let has_searched = searches > 0 || self.searches.has_streamed_one();
        let has_output = has_answered
            || has_searched
            || items > Some(0)
            || extras.iter().any(|part| !part.quantities.usage().output.is_zero());
        // A lone count after all the text is a closing one. Counts that run along with the text say nothing of its end.
        let has_closing_count = self.output_reports == 1 && self.reported_at == self.output.tokens();
        let end = self.progress.end(has_output, self.has_ended || has_closing_count || self.repetition.is_at_limit());
        Reading {
            end: if end == ReplyEnd::Finished && answer.refusal.is_some() { ReplyEnd::Refused } else { end },
            answer,
            extras,
            tier: self.tier(),
            items,
            audio: self.billed_audio.or(self.audio),
            is_estimated,
            is_final: has_input && !self.reported.is_blank() && (self.has_ended || self.has_final_usage()),
            has_other_fields: self.has_other_fields,
        }
    }

    /// With whether the input was reported, and whether any of it is an estimate.
    fn totals(&self, estimate: Usage) -> (Usage, bool, bool) {
        let is_blank = self.reported.is_blank() && !estimate.output.is_zero();
        let (input, output) = if is_blank { (None, None) } else { self.reported.totals(estimate.output) };
        let is_only_in_total =
            self.reported.get(UsageField::Output).is_none() && self.reported.get(UsageField::Total).is_some();
        let is_covered = output.is_some() && (self.pending.reports_output || is_only_in_total);
        let unreported = match output {
            _ if is_covered => Tokens::ZERO,
            Some(_) => estimate.output - self.reported_at,
            None => estimate.output,
        };
        let totals = Usage {
            input: input.unwrap_or(estimate.input),
            output: output.unwrap_or_default() + unreported,
            ..Usage::default()
        };
        (totals, input.is_some(), input.is_none() || !unreported.is_zero())
    }

    fn tier(&self) -> Option<String> {
        let tier = if self.is_fast { "fast".into() } else { name(&self.tier)?.to_ascii_lowercase() };
        Some(tier.strip_prefix("on_demand_").unwrap_or(&tier).into())
    }
}

fn name(text: &[u8]) -> Option<String> {
    (!text.is_empty()).then(|| String::from_utf8_lossy(text).into())
}

fn lower(text: &[u8]) -> String {
    String::from_utf8_lossy(text).to_ascii_lowercase()
}
