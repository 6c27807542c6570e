//! What a path asks of a model API: whose API it is, and how its work can be metered.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Api {
    Chat,
    Completions,
    Responses,
    Embeddings,
    Messages,
    Gemini,
    Transcription,
    /// Any known form of usage is read, and no option is added.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Counts a prompt's tokens. It costs nothing, though its reply looks like usage.
    Counting,
    /// Reads, cancels or deletes what exists. It costs no tokens.
    Housekeeping,
    /// Its reply reports its usage.
    Metered(Api),
    /// The work goes on after the reply, or is never reported.
    Deferred,
    Unknown,
}

/// By the end of the path. The first that fits is taken.
const OPERATIONS: &[(&str, Operation)] = &[
    ("/chat/completions", Operation::Metered(Api::Chat)),
    ("/completions", Operation::Metered(Api::Completions)),
    ("/responses", Operation::Metered(Api::Responses)),
    ("/messages", Operation::Metered(Api::Messages)),
    ("/embeddings", Operation::Metered(Api::Embeddings)),
    (":generateContent", Operation::Metered(Api::Gemini)),
    (":streamGenerateContent", Operation::Metered(Api::Gemini)),
    ("/count_tokens", Operation::Counting),
    ("/count-tokens", Operation::Counting),
    ("/count-tokens:rawPredict", Operation::Counting),
    ("/responses/input_tokens", Operation::Counting),
    (":countTokens", Operation::Counting),
    (":computeTokens", Operation::Counting),
    ("/tokenize", Operation::Counting),
    ("/detokenize", Operation::Counting),
    ("/cancel", Operation::Housekeeping),
    (":cancel", Operation::Housekeeping),
    (":fetchPredictOperation", Operation::Housekeeping),
    (":embedContent", Operation::Metered(Api::Embeddings)),
    (":batchEmbedContents", Operation::Metered(Api::Embeddings)),
    ("/embed", Operation::Metered(Api::Embeddings)),
    ("/rerank", Operation::Metered(Api::Embeddings)),
    ("/moderations", Operation::Metered(Api::Embeddings)),
    (":rawPredict", Operation::Metered(Api::Messages)),
    (":streamRawPredict", Operation::Metered(Api::Messages)),
    ("/interactions", Operation::Metered(Api::Gemini)),
    ("/audio/transcriptions", Operation::Metered(Api::Transcription)),
    ("/audio/translations", Operation::Metered(Api::Transcription)),
    ("/responses/compact", Operation::Metered(Api::Other)),
    ("/images/generations", Operation::Metered(Api::Other)),
    ("/images/edits", Operation::Metered(Api::Other)),
    ("/api/chat", Operation::Metered(Api::Other)),
    ("/api/generate", Operation::Metered(Api::Other)),
    ("/v2/chat", Operation::Metered(Api::Other)),
    ("/decisions", Operation::Metered(Api::Other)),
    ("/converse", Operation::Metered(Api::Other)),
    ("/batches", Operation::Deferred),
    ("/videos", Operation::Deferred),
    (":batchGenerateContent", Operation::Deferred),
    (":asyncBatchEmbedContent", Operation::Deferred),
    (":predict", Operation::Deferred),
    (":predictLongRunning", Operation::Deferred),
];

/// Where an API takes a cap on its output. weir writes the first of each list of spellings.
#[derive(Debug, PartialEq, Eq)]
pub struct CapField {
    /// The object that holds it. Empty for the root.
    pub parents: &'static [&'static str],
    pub names: &'static [&'static str],
}

/// By the ends of the paths. The first that fits is taken.
const CAP_FIELDS: &[(&[&str], CapField)] = &[
    (&["/chat/completions"], CapField { parents: &[], names: &["max_completion_tokens", "max_tokens"] }),
    (
        &["/completions", "/messages", ":rawPredict", ":streamRawPredict", "/v2/chat"],
        CapField { parents: &[], names: &["max_tokens"] },
    ),
    (&["/responses"], CapField { parents: &[], names: &["max_output_tokens"] }),
    (
        &[":generateContent", ":streamGenerateContent"],
        CapField {
            parents: &["generationConfig", "generation_config"],
            names: &["maxOutputTokens", "max_output_tokens"],
        },
    ),
    (
        &["/interactions"],
        CapField {
            parents: &["generation_config", "generationConfig"],
            names: &["max_output_tokens", "maxOutputTokens"],
        },
    ),
    (&["/api/chat", "/api/generate"], CapField { parents: &["options"], names: &["num_predict"] }),
    (&["/converse"], CapField { parents: &["inferenceConfig"], names: &["maxTokens"] }),
];

impl CapField {
    /// `None` for an operation that writes no text, or that weir does not know.
    pub fn of(operation: Operation, path: &str) -> Option<&'static Self> {
        let found = CAP_FIELDS.iter().find(|(endings, _)| endings.iter().any(|ending| ends_in(path, ending)));
        found.filter(|_| matches!(operation, Operation::Metered(_))).map(|(_, field)| field)
    }
}

impl Operation {
    /// `path` is canonical.
    pub fn of(method: &str, path: &str) -> Self {
        if matches!(method, "GET" | "HEAD" | "DELETE" | "OPTIONS") {
            return Operation::Housekeeping;
        }
        OPERATIONS
            .iter()
            .find(|(ending, _)| ends_in(path, ending))
            .map_or(Operation::Unknown, |(_, operation)| *operation)
    }

    pub fn api(self) -> Api {
        if let Operation::Metered(api) = self { api } else { Api::Other }
    }

    pub fn uses_tokens(self) -> bool {
        !matches!(self, Operation::Counting | Operation::Housekeeping)
    }
}

impl Api {
    pub fn of_path(path: &str) -> Api {
        Operation::of("POST", path).api()
    }

    /// Whether a stream reports usage only when the request asks for it.
    pub(super) fn has_usage_option(self) -> bool {
        matches!(self, Api::Chat | Api::Completions)
    }
}

/// Some servers ignore the case of a path.
fn ends_in(path: &str, ending: &str) -> bool {
    let tail = path.as_bytes().get(path.len().wrapping_sub(ending.len())..);
    tail.is_some_and(|tail| tail.eq_ignore_ascii_case(ending.as_bytes()))
}

/// Cohere bills a rerank as one search or more.
pub fn is_rerank(path: &str) -> bool {
    ends_in(path, "/rerank")
}

/// Where the name stands in a path of Gemini's form, `…/models/NAME:method`.
pub fn model_in_path(path: &str) -> Option<Range<usize>> {
    let (before, method) = path.rsplit_once(':')?;
    let start = after_segment(before, "/models/")?;
    let is_method = !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_alphabetic());
    (is_method && start < before.len()).then_some(start..before.len())
}

/// Where the name stands in a path of Azure's form, `…/deployments/NAME/…`.
pub fn deployment_in_path(path: &str) -> Option<Range<usize>> {
    let start = after_segment(path, "/deployments/")?;
    Some(start..start + path.get(start..)?.find('/')?)
}

fn after_segment(path: &str, segment: &str) -> Option<usize> {
    let mut windows = path.as_bytes().windows(segment.len());
    windows.position(|window| window.eq_ignore_ascii_case(segment.as_bytes())).map(|at| at + segment.len())
}
