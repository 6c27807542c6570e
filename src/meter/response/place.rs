//! What a value in a reply is, by the keys that lead to it.

use super::usage_field::{Breakdown, Side, UsageField};

/// The items of an array are what the array is.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Place {
    #[default]
    Root,
    /// An object that may hold the usage, with content that other events have brought.
    Wrapper,
    /// The same, with content of its own.
    Message,
    /// Text, or in Cohere's last event an object with the usage.
    Delta,
    Usage,
    BilledUnits,
    /// Holds nothing of interest but billed units.
    Meta,
    /// Holds nothing of interest but a duration. It may echo the request.
    Metadata,
    Details(Side),
    Figure(UsageField),
    Breakdown(Breakdown),
    /// The count in an entry of a breakdown.
    EntryFigure,
    /// The steps of Anthropic's server-side loop, each with a usage of its own.
    Iterations,
    /// Of audio, as billed.
    BilledSeconds,
    /// Of audio, as measured.
    Seconds,
    Label(Label),
    Choices,
    /// The items of a response, and the same where they repeat earlier events.
    Output,
    RepeatedOutput,
    /// Images or videos.
    Items,
    SearchQueries,
    Error,
    /// May have generated text somewhere inside.
    Content,
    Text,
    /// A tool call's arguments, all of which were generated.
    Arguments,
    Ignored,
}

/// A short string that is read whole.
#[derive(Clone, Copy, PartialEq)]
pub enum Label {
    EventType,
    Status,
    Model,
    Tier,
    Speed,
    FinishReason,
    OutputType,
    EntryKind,
    IterationType,
    IterationModel,
}

impl Place {
    pub fn child(self, key: &[u8], is_event: bool) -> Place {
        use Place::*;
        match (self, key) {
            (Arguments, _) => Arguments,
            (Figure(_) | EntryFigure | BilledSeconds | Seconds | Label(_) | SearchQueries | Error | Ignored, _) => {
                Ignored
            }
            (Usage | BilledUnits | Meta | Metadata | Details(_) | Breakdown(_) | Iterations, _) => self.in_usage(key),
            (Root | Wrapper | Message | Delta, b"usage" | b"usageMetadata" | b"usage_metadata") => Usage,
            (Root | Wrapper | Message, b"model" | b"modelVersion") => Label(self::Label::Model),
            (Root | Wrapper, b"service_tier") => Label(self::Label::Tier),
            (Root | Wrapper, b"error") => Error,
            (Wrapper, b"output") => RepeatedOutput,
            (Output | RepeatedOutput, b"type") => Label(self::Label::OutputType),
            (Wrapper | RepeatedOutput, _) => Ignored,
            (Root, _) => Self::in_root(key, is_event),
            _ => Self::in_content(key),
        }
    }

    fn in_root(key: &[u8], is_event: bool) -> Place {
        match key {
            b"type" | b"event_type" => Place::Label(Label::EventType),
            b"status" => Place::Label(Label::Status),
            b"choices" => Place::Choices,
            b"message" | b"result" | b"x_groq" => Place::Message,
            b"delta" => Place::Delta,
            b"output" => Place::Output,
            // The Responses API repeats in these what its deltas have said.
            b"response" | b"interaction" if is_event => Place::Wrapper,
            b"item" if is_event => Place::RepeatedOutput,
            b"part" | b"text" | b"arguments" | b"refusal" if is_event => Place::Ignored,
            b"tools" | b"instructions" | b"input" => Place::Ignored,
            b"tokenUsage" | b"usage_info" => Place::Usage,
            b"meta" => Place::Meta,
            b"metadata" => Place::Metadata,
            b"prompt_eval_count" => Place::Figure(UsageField::Prompt),
            b"eval_count" => Place::Figure(UsageField::Output),
            b"duration" | b"audio_duration" | b"audio_duration_secs" => Place::Seconds,
            b"data" | b"images" | b"videos" | b"predictions" | b"artifacts" => Place::Items,
            _ => Self::in_content(key),
        }
    }

    fn in_content(key: &[u8]) -> Place {
        match key {
            b"content" | b"text" | b"delta" | b"arguments" | b"partial_json" | b"refusal" | b"transcript" => {
                Place::Text
            }
            b"thinking" | b"reasoning" | b"reasoning_content" => Place::Text,
            b"input" | b"args" => Place::Arguments,
            b"finish_reason" | b"finishReason" => Place::Label(Label::FinishReason),
            b"webSearchQueries" => Place::SearchQueries,
            b"logprobs" | b"error" => Place::Ignored,
            _ => Place::Content,
        }
    }

    fn in_usage(self, key: &[u8]) -> Place {
        match (self, key) {
            (Place::Usage | Place::Meta, b"billed_units") => Place::BilledUnits,
            (Place::BilledUnits, b"input_tokens") => Place::Figure(UsageField::BilledInput),
            (Place::BilledUnits, b"output_tokens") => Place::Figure(UsageField::BilledOutput),
            (Place::Metadata, b"duration") => Place::Seconds,
            (Place::Details(Side::Input), b"cached_tokens_details") => Place::Details(Side::Cached),
            (Place::Details(side), _) => UsageField::detail(side, key).map_or(Place::Ignored, Place::Figure),
            (Place::Breakdown(_), b"modality" | b"ttl" | b"type") => Place::Label(Label::EntryKind),
            (Place::Breakdown(_), b"tokenCount" | b"token_count" | b"tokens" | b"inputTokens" | b"count") => {
                Place::EntryFigure
            }
            (Place::BilledUnits | Place::Meta | Place::Metadata | Place::Breakdown(_), _) => Place::Ignored,
            (Place::Iterations, b"type") => Place::Label(Label::IterationType),
            (Place::Iterations, b"model") => Place::Label(Label::IterationModel),
            (Place::Usage, b"iterations") => Place::Iterations,
            (_, b"cache_creation" | b"server_tool_use" | b"server_tool_use_details" | b"tokens") => Place::Usage,
            (_, b"prompt_tokens_details" | b"input_tokens_details" | b"input_token_details") => {
                Place::Details(Side::Input)
            }
            (_, b"completion_tokens_details" | b"output_tokens_details" | b"output_token_details") => {
                Place::Details(Side::Output)
            }
            (_, b"service_tier" | b"serviceTier" | b"trafficType") => Place::Label(Label::Tier),
            (_, b"speed") => Place::Label(Label::Speed),
            (_, b"seconds" | b"prompt_audio_seconds" | b"billable_audio_seconds") => Place::BilledSeconds,
            _ => match UsageField::named(key) {
                Some(count) => Place::Figure(count),
                None => Breakdown::named(key).map_or(Place::Ignored, Place::Breakdown),
            },
        }
    }
}
