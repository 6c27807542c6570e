//! Walks the JSON documents of a reply (the whole of it, or each event), and shows each value to the findings.

use super::findings::Findings;
use super::place::{Label, Place};
use crate::meter::blame::report::{ErrorField, MAX_VALUE};
use crate::meter::bytes::keep;
use crate::meter::json::tokenizer::{Event, Key, Token, Tokenizer, Value};

/// What a reply that is only an error may have.
const ERROR_FIELDS: [&[u8]; 10] =
    [b"error", b"type", b"object", b"id", b"request_id", b"status", b"code", b"message", b"detail", b"success"];

/// What has been seen of the current document.
#[derive(Default)]
struct Document {
    is_broken: bool,
    has_choices: bool,
    has_a_choice: bool,
    has_usage: bool,
    iterations: usize,
}

#[derive(Default)]
pub struct Documents {
    tokenizer: Tokenizer,
    walk: Walk,
}

#[derive(Default)]
struct Walk {
    is_event: bool,
    /// Of each open array or object.
    open: Vec<Place>,
    place: Place,
    label: Vec<u8>,
    document: Document,
    findings: Findings,
}

impl Documents {
    /// For the events of a stream. The default is for a reply that is one document.
    pub fn for_events() -> Self {
        Self { walk: Walk { is_event: true, ..Walk::default() }, ..Self::default() }
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !self.walk.document.is_broken {
            match self.tokenizer.next(&mut bytes) {
                Ok(Some(event)) => self.walk.follow(&event),
                Ok(None) => return,
                Err(_) => (self.walk.document.is_broken, self.walk.findings.progress.has_unreadable) = (true, true),
            }
        }
    }

    pub fn next_document(&mut self) {
        self.tokenizer.reset();
        self.walk.findings.abandon();
        self.walk.open.clear();
        self.walk.place = Place::Root;
        self.walk.document = Document::default();
    }

    pub fn findings(&self) -> &Findings {
        &self.walk.findings
    }

    /// Whether this document is the one that `include_usage` adds to a stream.
    pub fn is_usage_chunk(&self) -> bool {
        let Document { has_choices, has_usage, .. } = self.walk.document;
        has_choices && has_usage && self.may_be_usage_chunk() && self.tokenizer.is_whole()
    }

    pub fn may_be_usage_chunk(&self) -> bool {
        !self.walk.document.is_broken && !self.walk.document.has_a_choice
    }
}

impl Walk {
    fn follow(&mut self, event: &Event) {
        match event.token {
            Token::Key(key) => self.enter(key),
            Token::Value(value) => self.begin(value),
            Token::Text(text) => match self.place {
                // Ollama's `response` is text.
                Place::Text | Place::Block | Place::Delta | Place::Wrapper | Place::Arguments => {
                    self.findings.output.add(text);
                    self.findings.repetition.read(text);
                }
                Place::Media => self.findings.progress.has_media = true,
                Place::SearchQueries => self.findings.searches.read_query(text),
                place if place.label().is_some() => {
                    self.findings.progress.has_error |= place == Place::Error;
                    keep(&mut self.label, text, MAX_VALUE);
                }
                _ => {}
            },
            Token::End if self.open.len() > event.depth => self.close(),
            Token::End if self.place == Place::SearchQueries => self.findings.searches.end_query(),
            Token::End => self.place.label().into_iter().for_each(|label| self.end_label(label)),
        }
    }

    fn end_label(&mut self, label: Label) {
        self.findings.read_label(label, &self.label);
        let progress = &mut self.findings.progress;
        match (label, self.is_event) {
            // Some errors have no object of their own.
            (Label::EventType | Label::Status, false) => self.findings.error.add(ErrorField::Name, &self.label),
            // Gemini's Interactions say so when they stop to wait for a tool.
            (Label::Status, true) => progress.has_finished |= !matches!(&self.label[..], b"in_progress" | b"queued"),
            _ => {}
        }
    }

    fn enter(&mut self, key: &Key) {
        let parent = self.open.last().copied().unwrap_or_default();
        self.place = parent.child(&key.name, self.is_event);
        match parent {
            Place::Arguments => self.findings.output.add_json_key(key),
            Place::Error => self.findings.progress.has_error = true,
            Place::Root if !self.findings.has_other_fields => {
                self.findings.has_other_fields = !ERROR_FIELDS.contains(&key.name.as_slice());
            }
            _ => {}
        }
    }

    fn begin(&mut self, value: Value) {
        let is_item = self.open.last() == Some(&self.place);
        let document = &mut self.document;
        let findings = &mut self.findings;
        let mut inside = self.place;
        match (self.place, value) {
            (Place::Choices, Value::Array) if !document.has_choices => {
                (document.has_choices, findings.progress.is_known_format) = (true, true);
            }
            (Place::Candidates, Value::Array) | (Place::Done, Value::Bool(false)) => {
                findings.progress.is_known_format = true;
            }
            (Place::Done, Value::Bool(true)) => findings.progress.has_finished = true,
            (Place::Choices, _) => document.has_a_choice = true,
            (_, Value::Null) if self.place != Place::Arguments => {}
            (Place::Usage, _) => document.has_usage = true,
            (place, Value::String) if place.label().is_some() => self.label.clear(),
            (Place::Holder(Label::HandoverCategory), Value::Object) => findings.steps.begin_handover(),
            (Place::ToolUsage(work), Value::Object) => findings.steps.begin_tool(work),
            (Place::Iterations, Value::Object) if is_item => {
                findings.steps.begin_iteration(document.iterations);
                document.iterations += 1;
            }
            (Place::Items, _) if is_item => {
                *findings.pending.items.get_or_insert(0) += 1;
                inside = Place::Content;
            }
            (Place::Items, Value::Array) => _ = findings.pending.items.get_or_insert(0),
            (Place::Items, _) => inside = Place::Content,
            (Place::Arguments, _) if is_item => findings.output.add_json(value),
            (place, Value::Number(number)) => findings.read_number(place, number),
            _ => {}
        }
        let takes_no_list = matches!(
            inside,
            Place::Figure(_) | Place::Usage | Place::ToolUsage(_) | Place::Label(_) | Place::Holder(_)
        );
        if takes_no_list && matches!(value, Value::Array) {
            inside = Place::Ignored;
        }
        if let Value::Object | Value::Array = value {
            self.open.push(inside);
            self.place = inside;
        }
    }

    fn close(&mut self) {
        match self.open.pop() {
            Some(Place::Root) => {
                // A chat stream's usage comes at its end, by itself. Some servers also send it with each choice.
                let Document { has_choices, has_usage, has_a_choice, .. } = self.document;
                self.findings.progress.has_finished |= has_choices && has_usage && !has_a_choice;
                self.findings.commit();
            }
            Some(Place::Breakdown(breakdown)) => self.findings.end_entry(breakdown),
            Some(Place::Iterations) => self.findings.steps.end_iteration(),
            Some(Place::ToolUsage(_)) => self.findings.steps.end_tool(),
            _ => {}
        }
        self.place = self.open.last().copied().unwrap_or_default();
        self.findings.has_ended |= self.open.is_empty() && !self.is_event;
    }
}
