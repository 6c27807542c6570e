//! The marks by which each format shows that an answer has begun, and that it is over.

use super::reading::ReplyEnd;
use crate::policy::price::NO_CATEGORY;

/// Nothing follows these.
pub const LAST_EVENTS: [&[u8]; 5] =
    [b"message_stop", b"response.completed", b"response.incomplete", b"response.failed", b"interaction.completed"];
/// The answer is over, though more may follow.
const FINISHING_EVENTS: [&[u8]; 7] = [
    b"message_delta",
    b"message-end",
    b"response.done",
    b"response.cancelled",
    b"transcript.text.done",
    b"image_generation.completed",
    b"image_edit.completed",
];
/// How the types of events begin in the formats that have one of those.
const KNOWN_EVENTS: [&[u8]; 9] = [
    b"message_start",
    b"content_block_",
    b"message-start",
    b"content-delta",
    b"response.",
    b"interaction.created",
    b"transcript.text.delta",
    b"image_generation.partial_image",
    b"image_edit.partial_image",
];

#[derive(Default)]
pub struct Progress {
    /// The format is one that marks the end of an answer.
    pub is_known_format: bool,
    pub has_finished: bool,
    /// A document could not be parsed, and may have held that mark. A caller can cause this, by nesting deeply.
    pub has_unreadable: bool,
    pub has_error: bool,
    /// An image or a sound, which the estimate of text leaves out.
    pub has_media: bool,
    /// How many documents are whole, and how many of those only kept the connection alive.
    pub documents: u64,
    pub pings: u64,
    is_refusal: bool,
    category: Option<String>,
}

impl Progress {
    pub fn read_event_type(&mut self, kind: &[u8]) {
        self.is_known_format = self.is_known_format || KNOWN_EVENTS.iter().any(|start| kind.starts_with(start));
        self.has_finished |= LAST_EVENTS.contains(&kind) || FINISHING_EVENTS.contains(&kind);
        self.has_error |= matches!(kind, b"error" | b"response.failed");
        self.pings += u64::from(matches!(kind, b"ping" | b"keepalive"));
    }

    pub fn read_stop_reason(&mut self, reason: &[u8]) {
        self.has_finished = true;
        self.is_refusal = reason == b"refusal";
    }

    pub fn read_category(&mut self, category: String) {
        self.category = Some(category);
    }

    /// Its category, if the last model to run declined.
    pub fn refusal(&self) -> Option<String> {
        self.is_refusal.then(|| self.category.clone().unwrap_or_else(|| NO_CATEGORY.into()))
    }

    /// `is_over` is any other sign that the answer is whole. A doubt always counts as a finished answer.
    pub fn end(&self, has_output: bool, is_over: bool) -> ReplyEnd {
        if self.has_error && !has_output {
            ReplyEnd::Failed
        } else if self.is_known_format && !(is_over || self.has_finished || self.has_error || self.has_unreadable) {
            ReplyEnd::BrokenOff
        } else {
            ReplyEnd::Finished
        }
    }
}
