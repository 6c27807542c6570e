//! Cuts server-sent events into their JSON documents, and takes out the usage chunk that weir asked for itself.

use super::documents::Documents;
use crate::meter::bytes::{keep, split};
use crate::meter::json::tokenizer::BOM;
use std::ops::Range;

/// A longer event is not a usage chunk, and is not held back.
const MAX_USAGE_EVENT: usize = 64 * 1024;
const DATA: &[u8] = b"data:";
const ERROR: &[u8] = b"error:";
const DONE: &[u8] = b"[DONE]";

#[derive(Clone, Copy, PartialEq)]
enum Line {
    /// So many bytes of the stream have come, and they are the start of a byte-order mark.
    Mark(usize),
    /// So many bytes have come, and they are the start of `data:`.
    Start(usize),
    Data,
    Other,
}

impl Line {
    /// Reads one more byte of a line whose kind is not yet known.
    fn then(self, byte: u8) -> Line {
        let (awaited, partly, wholly) = match self {
            Line::Mark(matched) => (BOM.get(matched..), Line::Mark(matched + 1), Line::Start(0)),
            Line::Start(matched) => (DATA.get(matched..), Line::Start(matched + 1), Line::Data),
            Line::Data | Line::Other => return self,
        };
        match awaited {
            Some(&[last]) if byte == last => wholly,
            Some(&[next, ..]) if byte == next => partly,
            _ => Line::Other,
        }
    }
}

pub struct EventStream {
    pub json: Documents,
    drops_usage: bool,
    line: Line,
    /// After a carriage return: whether it was dropped, as a line feed that follows it must then be.
    after_return: Option<bool>,
    /// Comments before an event's first field are not part of it, and so never wait.
    event_length: usize,
    /// The first bytes of the event's data.
    data_head: Vec<u8>,
    has_had_data: bool,
    /// The first bytes that are not of comments or empty lines.
    first_field: Vec<u8>,
    is_done: bool,
    /// The start of an event that may prove to be the usage chunk.
    held: Vec<u8>,
}

/// A chunk and the parts that are taken out of it. Nothing is copied while there are none.
struct Edit<'a> {
    chunk: &'a [u8],
    kept: Option<Vec<u8>>,
    copied_to: usize,
}

impl Edit<'_> {
    fn remove(&mut self, range: Range<usize>) {
        self.kept.get_or_insert_default().extend(self.chunk.get(self.copied_to..range.start).unwrap_or_default());
        self.copied_to = range.end;
    }

    /// Held bytes belong to the chunk's first event, so nothing has been removed before they are let go.
    fn release(&mut self, held: &mut Vec<u8>) {
        if !held.is_empty() {
            self.kept = Some(std::mem::take(held));
        }
    }

    fn finish(self) -> Option<Vec<u8>> {
        let mut kept = self.kept?;
        kept.extend(split(self.chunk, self.copied_to).1);
        Some(kept)
    }
}

impl EventStream {
    pub fn new(drops_usage: bool) -> Self {
        Self {
            json: Documents::for_events(),
            drops_usage,
            line: Line::Mark(0),
            after_return: None,
            event_length: 0,
            data_head: Vec::new(),
            has_had_data: false,
            first_field: Vec::new(),
            is_done: false,
            held: Vec::new(),
        }
    }

    pub fn has_had_data(&self) -> bool {
        self.has_had_data
    }

    /// It has had nothing but comments, or llama.cpp's field for an error.
    pub fn is_empty(&self) -> bool {
        self.first_field.is_empty() || self.first_field == ERROR && !self.has_had_data
    }

    pub fn has_ended(&self) -> bool {
        self.is_done || self.json.findings().has_ended
    }

    /// The bytes to relay, if they are not the chunk's.
    pub fn feed(&mut self, chunk: &[u8]) -> Option<Vec<u8>> {
        let mut edit = Edit { chunk, kept: None, copied_to: 0 };
        let mut rest = chunk;
        while let Some(&first) = rest.first() {
            let at = chunk.len() - rest.len();
            let after_return = self.after_return.take();
            if first != b'\r' && first != b'\n' {
                let text;
                (text, rest) = split(rest, memchr::memchr2(b'\r', b'\n', rest).unwrap_or(rest.len()));
                self.read_text(text);
                continue;
            }
            rest = split(rest, 1).1;
            self.event_length = self.event_length.saturating_add(usize::from(self.event_length > 0));
            match (first, after_return) {
                (b'\n', Some(true)) => edit.remove(at..at + 1),
                (b'\n', Some(false)) => {}
                _ => {
                    let was_dropped = self.end_line(&mut edit, at + 1);
                    self.after_return = (first == b'\r').then_some(was_dropped);
                }
            }
        }
        if self.event_length > 0 && self.may_drop() {
            let start = chunk.len().saturating_sub(self.event_length);
            self.held.extend(split(chunk, start).1);
            edit.remove(start..chunk.len());
        } else {
            edit.release(&mut self.held);
        }
        edit.finish()
    }

    pub fn flush(&mut self) -> Vec<u8> {
        let held = std::mem::take(&mut self.held);
        if self.json.is_usage_chunk() { Vec::new() } else { held }
    }

    fn may_drop(&self) -> bool {
        self.drops_usage && self.event_length <= MAX_USAGE_EVENT && self.json.may_be_usage_chunk()
    }

    fn read_text(&mut self, mut text: &[u8]) {
        if self.line == Line::Mark(0) && text.first() != BOM.first() {
            self.line = Line::Start(0);
        }
        let is_comment = self.line == Line::Other || self.line == Line::Start(0) && text.starts_with(b":");
        if self.event_length > 0 || !is_comment {
            self.event_length = self.event_length.saturating_add(text.len());
            keep(&mut self.first_field, text, ERROR.len());
        }
        while let (Line::Mark(_) | Line::Start(_), Some((&byte, rest))) = (self.line, text.split_first()) {
            self.line = self.line.then(byte);
            text = rest;
        }
        if self.line == Line::Data {
            self.read_data(text);
        }
    }

    fn read_data(&mut self, text: &[u8]) {
        self.has_had_data = true;
        let data = if self.data_head.is_empty() { text.trim_ascii_start() } else { text };
        keep(&mut self.data_head, data, DONE.len());
        self.is_done |= self.data_head == DONE;
        self.json.feed(text);
    }

    /// Whether this ended an event that was dropped. `end` is the offset in the chunk just past the line break.
    fn end_line(&mut self, edit: &mut Edit, end: usize) -> bool {
        match std::mem::replace(&mut self.line, Line::Start(0)) {
            Line::Start(0) if self.event_length > 0 => return self.end_event(edit, end),
            Line::Data => self.read_data(b"\n"),
            _ => {}
        }
        false
    }

    fn end_event(&mut self, edit: &mut Edit, end: usize) -> bool {
        let is_dropped = self.may_drop() && self.json.is_usage_chunk();
        if is_dropped {
            self.held.clear();
            edit.remove(end.saturating_sub(self.event_length)..end);
        } else {
            edit.release(&mut self.held);
        }
        self.event_length = 0;
        self.data_head.clear();
        self.json.next_document();
        is_dropped
    }
}
