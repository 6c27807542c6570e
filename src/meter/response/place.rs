//! What a value in a reply is, by the keys that lead to it.

use super::reading::Work;
use super::usage_field::{Breakdown, Side, UsageField};
use crate::meter::blame::report::ErrorField;

/// The items of an array are what the array is.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Place {
    #[default]
    Root,
    /// An object that may hold the usage, with content that other events have brought.
    Wrapper,
    /// The same, with content of its own.
    Message,
    /// Text, or an object that says how the answer ended.
    Delta,
    /// An event of the Responses API inside one of OpenAI's Live API.
    NestedEvent,
    Usage,
    BilledUnits,
    /// Holds nothing of interest but billed units.
    Meta,
    /// Holds nothing of interest but a duration or a running usage. It may echo the request.
    Metadata,
    Details(Side),
    Figure(UsageField),
    Breakdown(Breakdown),
    /// The count in an entry of a breakdown.
    EntryFigure,
    /// The steps of Anthropic's server-side loop, each with a usage of its own.
    Iterations,
    /// OpenAI's `tool_usage`, the tokens of one tool, and its searches.
    Tools,
    ToolUsage(Work),
    BilledSearches,
    /// Of audio, as billed.
    BilledSeconds,
    /// Of audio, as measured.
    Seconds,
    Label(Label),
    /// An object with one label of interest.
    Holder(Label),
    Choices,
    Candidates,
    /// Ollama's mark on its last line.
    Done,
    /// The items of a response, and the same where they repeat earlier events.
    Output,
    RepeatedOutput,
    /// Images or videos.
    Items,
    SearchQueries,
    Error,
    /// FastAPI's `detail`: the same fields, though it does not by itself make a reply an error.
    ErrorLike,
    ErrorDetails,
    /// May have generated text somewhere inside.
    Content,
    Text,
    /// Text, or one of Anthropic's content blocks.
    Block,
    /// An image or a sound.
    Media,
    /// A tool call's arguments, all of which were generated.
    Arguments,
    Ignored,
}

/// A short string that is read whole.
#[derive(Clone, Copy, PartialEq)]
pub enum Label {
    EventType,
    NestedEventType,
    Status,
    Model,
    Tier,
    Speed,
    FinishReason,
    /// Anthropic's, with the category of a refusal, and that of a refusal after which another model took over.
    StopReason,
    StopCategory,
    HandoverCategory,
    OutputType,
    ActionType,
    EntryKind,
    IterationType,
    StepModel,
    ResponseId,
    ResponseObject,
    Error(ErrorField),
}

const ERROR_NAME: Place = Place::Label(Label::Error(ErrorField::Name));

impl Place {
    /// What a string is here.
    pub fn label(self) -> Option<Label> {
        match self {
            Place::Label(label) | Place::Holder(label @ Label::Tier) => Some(label),
            Place::Error | Place::ErrorLike | Place::Message => Some(Label::Error(ErrorField::Message)),
            _ => None,
        }
    }

    pub fn child(self, key: &[u8], is_event: bool) -> Place {
        use self::Label as L;
        use Place::*;
        match (self, key) {
            (Arguments, _) => Arguments,
            (Media, b"url") => Media,
            // These two are in the block that marks where Anthropic's fallback model took over.
            (Block, b"trigger") => Holder(L::HandoverCategory),
            (Block, b"to") => Holder(L::Model),
            (Holder(label @ (L::StopCategory | L::HandoverCategory)), b"category")
            | (Holder(label @ (L::Tier | L::ActionType)), b"type")
            | (Holder(label @ L::Model), b"model") => Label(label),
            (BilledSearches, b"num_requests") => BilledSearches,
            (Figure(_) | EntryFigure | BilledSearches | BilledSeconds | Seconds | Label(_) | Holder(_), _) => Ignored,
            (SearchQueries | Done | Ignored, _) => Ignored,
            (Error | ErrorLike | ErrorDetails, _) => self.in_error(key),
            (Usage | BilledUnits | Meta | Metadata | Details(_) | Breakdown(_), _) => self.in_usage(key),
            (Iterations | Tools | ToolUsage(_), _) => self.in_usage(key),
            (Root | Wrapper | Message | Delta, b"usage" | b"usageMetadata" | b"usage_metadata") => Usage,
            (Root | Wrapper | Message, b"model" | b"modelVersion") => Label(L::Model),
            (Root | Message | Delta, b"stop_reason") => Label(L::StopReason),
            (Root | Message | Delta, b"stop_details") => Holder(L::StopCategory),
            (Root | Wrapper, b"service_tier" | b"serviceTier") => Holder(L::Tier),
            (Root | Wrapper, b"tool_usage") => Tools,
            (Root | Wrapper, b"meta") => Meta,
            (Root | Wrapper, b"error") => Error,
            (Wrapper, b"id") => Label(L::ResponseId),
            (Wrapper, b"object") => Label(L::ResponseObject),
            (Wrapper, b"output") => RepeatedOutput,
            (Output | RepeatedOutput, b"type") => Label(L::OutputType),
            (Output | RepeatedOutput, b"action") => Holder(L::ActionType),
            (Output | RepeatedOutput, b"result") => Media,
            (Wrapper | RepeatedOutput, _) => Ignored,
            (Choices, b"error") => Error,
            (NestedEvent, b"type") => Label(L::NestedEventType),
            (NestedEvent, b"response") => Wrapper,
            (Root, _) => Self::in_root(key, is_event),
            _ => Self::in_content(key),
        }
    }

    fn in_root(key: &[u8], is_event: bool) -> Place {
        match key {
            b"type" | b"event_type" => Place::Label(Label::EventType),
            b"status" => Place::Label(Label::Status),
            b"choices" => Place::Choices,
            b"candidates" => Place::Candidates,
            b"done" => Place::Done,
            b"message" | b"result" | b"x_groq" | b"serverContent" => Place::Message,
            b"delta" => Place::Delta,
            b"content" | b"content_block" => Place::Block,
            b"output" => Place::Output,
            // The Responses API repeats in these what its deltas have said.
            b"response" | b"interaction" if is_event => Place::Wrapper,
            b"item" if is_event => Place::RepeatedOutput,
            b"event" if is_event => Place::NestedEvent,
            b"part" | b"text" | b"arguments" | b"refusal" if is_event => Place::Ignored,
            b"tools" | b"instructions" | b"input" => Place::Ignored,
            b"tokenUsage" | b"usage_info" => Place::Usage,
            b"svg_usage" => Place::ToolUsage(Work::Helper),
            b"metadata" => Place::Metadata,
            b"prompt_eval_count" => Place::Figure(UsageField::Prompt),
            b"prompt_eval_cached_count" => Place::Figure(UsageField::Cached),
            b"eval_count" => Place::Figure(UsageField::Output),
            b"duration" | b"audio_duration" | b"audio_duration_secs" => Place::Seconds,
            b"data" | b"images" | b"videos" | b"predictions" | b"artifacts" => Place::Items,
            b"code" | b"reason" => ERROR_NAME,
            b"Message" => Place::Label(Label::Error(ErrorField::AwsMessage)),
            b"detail" => Place::ErrorLike,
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
            b"b64_json" | b"partial_image_b64" | b"image_url" | b"data" => Place::Media,
            b"finish_reason" | b"finishReason" | b"blockReason" => Place::Label(Label::FinishReason),
            b"webSearchQueries" | b"imageSearchQueries" => Place::SearchQueries,
            b"logprobs" | b"error" => Place::Ignored,
            _ => Place::Content,
        }
    }

    /// Anywhere else, an error may quote the request.
    fn in_error(self, key: &[u8]) -> Place {
        match (self, key) {
            (_, b"reason" | b"error_code") => ERROR_NAME,
            (_, b"retryDelay") => Place::Label(Label::Error(ErrorField::RetryDelay)),
            (Place::ErrorDetails, _) => Place::Ignored,
            (_, b"type" | b"code" | b"status") => ERROR_NAME,
            (_, b"message") => Place::Label(Label::Error(ErrorField::Message)),
            (Place::Error, b"details" | b"errors") => Place::ErrorDetails,
            _ => Place::Ignored,
        }
    }

    fn in_usage(self, key: &[u8]) -> Place {
        match (self, key) {
            (Place::Usage | Place::Meta, b"billed_units") => Place::BilledUnits,
            (Place::BilledUnits, b"input_tokens") => Place::Figure(UsageField::BilledInput),
            (Place::BilledUnits, b"output_tokens") => Place::Figure(UsageField::BilledOutput),
            (Place::BilledUnits, b"search_units") => Place::Figure(UsageField::BilledSearches),
            (Place::Metadata, b"duration") => Place::Seconds,
            (Place::Metadata, b"total_usage") => Place::Usage,
            (Place::Tools, b"image_gen") => Place::ToolUsage(Work::ImageTool),
            (Place::Tools, b"web_search") => Place::BilledSearches,
            (Place::Details(Side::Input) | Place::ToolUsage(_), b"cached_tokens_details") => {
                Place::Details(Side::Cached)
            }
            (Place::Details(Side::Input), b"cache_write_tokens_details") => self,
            (Place::Details(side), _) => UsageField::detail(side, key).map_or(Place::Ignored, Place::Figure),
            (Place::Breakdown(_), b"modality" | b"ttl" | b"type") => Place::Label(Label::EntryKind),
            (Place::Breakdown(_), b"tokenCount" | b"token_count" | b"tokens" | b"inputTokens" | b"count") => {
                Place::EntryFigure
            }
            (Place::BilledUnits | Place::Meta | Place::Metadata | Place::Tools | Place::Breakdown(_), _) => {
                Place::Ignored
            }
            (Place::Iterations, b"type") => Place::Label(Label::IterationType),
            (Place::Iterations | Place::ToolUsage(_), b"model") => Place::Label(Label::StepModel),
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
                Some(field) => Place::Figure(field),
                None => Breakdown::named(key).map_or(Place::Ignored, Place::Breakdown),
            },
        }
    }
}
