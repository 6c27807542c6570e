//! Gathers what the values of a reply say: usage, generated text, and how far the answer has come.

use super::place::{Label, Place};
use super::reading::{Reading, UsagePart};
use super::reported::Reported;
use super::usage_field::{Breakdown, UsageField};
use crate::base::units::{Millis, Tokens};
use crate::base::usage::{Unit, Usage};
use crate::meter::estimate::text::TextEstimate;
use crate::meter::json::scalar::Number;

const LAST_EVENTS: [&[u8]; 5] =
    [b"message_stop", b"response.completed", b"response.incomplete", b"response.failed", b"interaction.completed"];
/// Nothing but the usage need follow these, or any event whose type ends in `.done`.
const CLOSING_EVENTS: [&[u8]; 4] = [b"content_block_stop", b"message_delta", b"content-end", b"step.stop"];
const MAX_EXTRAS: usize = 1024;
/// A day.
const MAX_AUDIO_SECONDS: f64 = 86_400.0;

/// What counts only once its document is whole.
#[derive(Default)]
pub struct Pending {
    /// A count of the output covers the rest of its document too.
    reports_output: bool,
    closes_answer: bool,
    is_last: bool,
    /// It is about one item of a response, and not the list of all.
    is_item_done: bool,
    tool_calls: ToolCalls,
    pub items: Option<u64>,
    has_status: bool,
    pub search_queries: u64,
}

#[derive(Clone, Copy)]
pub enum Turn {
    Begins,
    Ends,
}

#[derive(Clone, Copy, Default)]
struct ToolCalls {
    web: u64,
    files: u64,
}

#[derive(Default)]
struct Iteration {
    is_extra: bool,
    model: Option<String>,
    reported: Reported,
}

#[derive(Default)]
pub struct Findings {
    pub pending: Pending,
    pub output: TextEstimate,
    pub has_error: bool,
    pub has_other_fields: bool,
    pub has_ended: bool,
    /// What a frame of a realtime session does to a response.
    pub turn: Option<Turn>,
    reported: Reported,
    iteration: Option<Iteration>,
    extras: Vec<UsagePart>,
    /// Of a breakdown.
    entry_kind: Vec<u8>,
    entry_figure: Option<u64>,
    model: Vec<u8>,
    tier: Vec<u8>,
    is_fast: bool,
    items: Option<u64>,
    billed_audio: Option<Millis>,
    audio: Option<Millis>,
    streamed_calls: ToolCalls,
    listed_calls: ToolCalls,
    search_queries: u64,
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
            Place::Figure(count) => number.count().into_iter().for_each(|value| self.report(count, value)),
            Place::EntryFigure => self.entry_figure = number.count(),
            Place::BilledSeconds => self.billed_audio = duration().or(self.billed_audio),
            Place::Seconds => self.audio = duration().max(self.audio),
            _ => {}
        }
    }

    fn report(&mut self, count: UsageField, value: u64) {
        match &mut self.iteration {
            Some(iteration) => _ = iteration.reported.set(count, value),
            None => self.pending.reports_output |= self.reported.set(count, value) && count.is_output(),
        }
    }

    pub fn read_label(&mut self, label: Label, text: &[u8]) {
        let pending = &mut self.pending;
        match (label, text, &mut self.iteration) {
            (_, b"", _) => {}
            (Label::EventType, ..) => self.read_event_type(text),
            (Label::Status, ..) => pending.has_status = true,
            (Label::Model, ..) => text.clone_into(&mut self.model),
            (Label::Tier, ..) => text.clone_into(&mut self.tier),
            (Label::Speed, b"fast", _) => self.is_fast = true,
            (Label::FinishReason, ..) => pending.closes_answer = true,
            (Label::OutputType, b"web_search_call", _) => pending.tool_calls.web += 1,
            (Label::OutputType, b"file_search_call", _) => pending.tool_calls.files += 1,
            (Label::EntryKind, ..) => text.clone_into(&mut self.entry_kind),
            (Label::IterationType, b"compaction" | b"advisor_message", Some(iteration)) => iteration.is_extra = true,
            (Label::IterationModel, _, Some(iteration)) => iteration.model = name(text),
            _ => {}
        }
    }

    fn read_event_type(&mut self, kind: &[u8]) {
        self.has_error |= kind == b"error";
        self.pending.is_last = LAST_EVENTS.contains(&kind);
        self.pending.closes_answer |= CLOSING_EVENTS.contains(&kind) || kind.ends_with(b".done");
        self.pending.is_item_done = kind == b"response.output_item.done";
        match kind {
            b"image_generation.completed" | b"image_edit.completed" => {
                self.pending.items = Some(self.items.unwrap_or(0) + 1);
            }
            b"response.created" => self.turn = Some(Turn::Begins),
            b"response.done" => self.turn = Some(Turn::Ends),
            _ => {}
        }
    }

    pub fn end_entry(&mut self, breakdown: Breakdown) {
        if let Some((count, value)) = breakdown.count(&self.entry_kind).zip(self.entry_figure.take()) {
            self.report(count, value);
        }
        self.entry_kind.clear();
    }

    /// Each list of iterations has all that came before.
    pub fn begin_iteration(&mut self, index: usize) {
        if index == 0 {
            self.extras.clear();
        }
        self.iteration = Some(Iteration::default());
    }

    pub fn end_iteration(&mut self) {
        let Some(Iteration { is_extra: true, model, reported }) = self.iteration.take() else { return };
        let (input, output) = reported.totals(Tokens::ZERO);
        let totals = Usage { input: input.unwrap_or_default(), output: output.unwrap_or_default(), ..Usage::default() };
        if self.extras.len() < MAX_EXTRAS {
            self.extras.push(UsagePart { model, quantities: reported.divide(totals) });
        }
    }

    /// The document is whole.
    pub fn commit(&mut self) {
        let pending = std::mem::take(&mut self.pending);
        self.has_ended |= pending.is_last;
        if pending.closes_answer {
            self.closed_at = Some(self.output);
        }
        if pending.reports_output {
            self.reported_at = self.output.tokens();
            self.final_at = self.closed_at;
        }
        let ToolCalls { web, files } = pending.tool_calls;
        if pending.is_item_done {
            self.streamed_calls.web += web;
            self.streamed_calls.files += files;
        } else {
            self.listed_calls.web = self.listed_calls.web.max(web);
            self.listed_calls.files = self.listed_calls.files.max(files);
        }
        // A job that has only been accepted lists nothing yet.
        self.items = pending.items.filter(|items| *items > 0 || !pending.has_status).or(self.items);
        self.search_queries = self.search_queries.max(pending.search_queries);
    }

    /// The document broke off.
    pub fn abandon(&mut self) {
        if self.pending.reports_output {
            self.reported_at = self.output.tokens();
        }
        self.pending = Pending::default();
        self.iteration = None;
    }

    pub fn has_closed_answer(&self) -> bool {
        self.closed_at == Some(self.output)
    }

    pub fn has_final_usage(&self) -> bool {
        self.final_at == Some(self.output)
    }

    /// `estimate` stands in for what was not reported.
    pub fn reading(&self, estimate: Usage) -> Reading {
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
        let mut quantities = self.reported.divide(totals);
        quantities.add(Unit::Search, self.searches());
        quantities.add(Unit::FileSearch, self.streamed_calls.files.max(self.listed_calls.files));
        let items = self.reported.get(UsageField::Pages).map(|pages| pages.0).or(self.items);
        // Anthropic counts one token of output before there is any.
        let has_output = !estimate.output.is_zero() || output > Some(Tokens(1)) || items > Some(0);
        Reading {
            answer: UsagePart { model: name(&self.model), quantities },
            extras: self.extras.clone(),
            tier: self.tier(),
            items,
            audio: self.billed_audio.or(self.audio),
            is_estimated: input.is_none() || !unreported.is_zero(),
            is_final: input.is_some() && !self.reported.is_blank() && (self.has_ended || self.has_final_usage()),
            is_error: self.has_error && !has_output,
            has_other_fields: self.has_other_fields,
        }
    }

    fn searches(&self) -> u64 {
        // Before its third generation, Gemini bills a grounded prompt once, however many queries it made.
        let is_billed_once = memchr::memmem::find(&self.model, b"gemini-2").is_some();
        let queries = if is_billed_once { self.search_queries.min(1) } else { self.search_queries };
        let reported = self.reported.get(UsageField::Searches).unwrap_or_default().0;
        reported.max(queries).max(self.streamed_calls.web).max(self.listed_calls.web)
    }

    fn tier(&self) -> Option<String> {
        let tier = if self.is_fast { "fast".into() } else { name(&self.tier)?.to_ascii_lowercase() };
        Some(tier.strip_prefix("on_demand_").unwrap_or(&tier).into())
    }
}

fn name(text: &[u8]) -> Option<String> {
    (!text.is_empty()).then(|| String::from_utf8_lossy(text).into())
}
