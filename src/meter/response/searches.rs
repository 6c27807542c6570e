//! Counts the searches that a provider bills, from the tool calls and queries that its reply lists.

use std::hash::{DefaultHasher, Hasher};

/// Beyond this many, each query counts without being compared.
const MAX_COMPARED: usize = 256;

#[derive(Clone, Copy, Default)]
pub struct ToolCalls {
    pub web: u64,
    /// Of the calls to the web tool, those that only read a page. They are not billed.
    pub page_reads: u64,
    pub files: u64,
    /// The reply's own count of the billed searches.
    pub billed: Option<u64>,
}

#[derive(Default)]
pub struct Searches {
    /// In the current document.
    pub pending: ToolCalls,
    streamed: ToolCalls,
    listed: ToolCalls,
    query: Option<DefaultHasher>,
    /// Gemini bills each distinct query that is not empty, and may repeat its list in a stream.
    distinct: Vec<u64>,
    queries: u64,
}

impl Searches {
    pub fn read_query(&mut self, text: &[u8]) {
        if !text.is_empty() {
            self.query.get_or_insert_default().write(text);
        }
    }

    pub fn end_query(&mut self) {
        let Some(digest) = self.query.take().map(|query| query.finish()) else { return };
        if !self.distinct.contains(&digest) {
            self.queries += 1;
            self.distinct.extend((self.distinct.len() < MAX_COMPARED).then_some(digest));
        }
    }

    /// `is_one_item` says that the document is about one item of a response, and is not the list of all.
    pub fn commit(&mut self, is_one_item: bool) {
        let ToolCalls { web, page_reads, files, billed } = std::mem::take(&mut self.pending);
        let web = web.saturating_sub(page_reads);
        if is_one_item {
            self.streamed.web += web;
            self.streamed.files += files;
        } else {
            self.listed.web = self.listed.web.max(web);
            self.listed.files = self.listed.files.max(files);
        }
        self.listed.billed = billed;
    }

    pub fn abandon(&mut self) {
        self.pending = ToolCalls::default();
        self.query = None;
    }

    /// A stream's first events count zero searches, so its own count stands only once it `has_ended`.
    pub fn of_web(&self, model: &[u8], has_ended: bool) -> u64 {
        // Before its third generation, Gemini bills a grounded prompt once, however many queries it made.
        let is_billed_once = memchr::memmem::find(model, b"gemini-2").is_some();
        let queries = if is_billed_once { self.queries.min(1) } else { self.queries };
        self.listed.billed.filter(|_| has_ended).unwrap_or(queries.max(self.streamed.web).max(self.listed.web))
    }

    /// The client has had the results of a search.
    pub fn has_streamed_one(&self) -> bool {
        self.streamed.web > 0 || self.streamed.files > 0
    }

    pub fn of_files(&self) -> u64 {
        self.streamed.files.max(self.listed.files)
    }
}
