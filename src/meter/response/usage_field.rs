//! The counts that providers report, by their many names.

#[derive(Clone, Copy, PartialEq)]
pub enum UsageField {
    /// Input with its cached part.
    Prompt,
    /// The same in the Responses API; Anthropic and Bedrock leave out the next two.
    Input,
    CacheRead,
    CacheWrite,
    /// These three are always within the input.
    Cached,
    Written,
    WrittenForHours,
    /// Of the tokens written to the cache.
    WrittenForMinutes,
    WrittenForAnHour,
    Output,
    /// What it has beyond input and output is output: some servers count reasoning only here.
    Total,
    /// Perplexity leaves these two out of both the output and the total.
    Reasoning,
    Citations,
    /// Cohere reports what it bills beside what it processed.
    BilledInput,
    BilledOutput,
    BilledSearches,
    GeminiCandidates,
    GeminiThoughts,
    GeminiToolPrompt,
    /// What it has beyond the output is input.
    GeminiTotal,
    Media(Side, Medium),
    Searches,
    Pages,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Input,
    /// Of the input.
    Cached,
    /// Input that Gemini's own tools brought.
    Tool,
    Output,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Medium {
    Audio,
    Image,
    /// Billed as images are.
    Document,
    Video,
}

/// A list whose entries each have a kind and a count.
#[derive(Clone, Copy, PartialEq)]
pub enum Breakdown {
    Modalities(Side),
    CacheLifetimes,
    Grounding,
}

impl UsageField {
    /// By its key in a usage object.
    pub fn named(key: &[u8]) -> Option<Self> {
        Some(match key {
            b"prompt_tokens" | b"promptTokenCount" | b"prompt_token_count" | b"total_input_tokens" => {
                UsageField::Prompt
            }
            b"input_tokens" | b"inputTokens" => UsageField::Input,
            b"cache_read_input_tokens" | b"cacheReadInputTokens" | b"cacheReadTokens" => UsageField::CacheRead,
            b"cache_creation_input_tokens" | b"cacheWriteInputTokens" | b"cacheWriteTokens" => UsageField::CacheWrite,
            b"cachedContentTokenCount" | b"cached_content_token_count" | b"total_cached_tokens" => UsageField::Cached,
            b"cached_tokens" | b"prompt_cache_hit_tokens" | b"num_cached_tokens" => UsageField::Cached,
            b"cached_prompt_text_tokens" => UsageField::Cached,
            b"ephemeral_5m_input_tokens" => UsageField::WrittenForMinutes,
            b"ephemeral_1h_input_tokens" => UsageField::WrittenForAnHour,
            b"completion_tokens" | b"output_tokens" | b"outputTokens" => UsageField::Output,
            b"total_tokens" => UsageField::Total,
            b"reasoning_tokens" => UsageField::Reasoning,
            b"citation_tokens" => UsageField::Citations,
            b"candidatesTokenCount" | b"candidates_token_count" => UsageField::GeminiCandidates,
            b"responseTokenCount" | b"total_output_tokens" => UsageField::GeminiCandidates,
            b"thoughtsTokenCount" | b"thoughts_token_count" | b"total_thought_tokens" => UsageField::GeminiThoughts,
            b"toolUsePromptTokenCount" | b"tool_use_prompt_token_count" => UsageField::GeminiToolPrompt,
            b"total_tool_use_tokens" => UsageField::GeminiToolPrompt,
            b"totalTokenCount" | b"total_token_count" => UsageField::GeminiTotal,
            b"web_search_requests" | b"num_search_queries" => UsageField::Searches,
            b"pages_processed" => UsageField::Pages,
            _ => return None,
        })
    }

    /// By its key in the details of one side.
    pub fn detail(side: Side, key: &[u8]) -> Option<Self> {
        Some(match (side, key) {
            (Side::Input, b"cached_tokens") => UsageField::Cached,
            (Side::Input, b"cache_write_tokens" | b"cache_creation_tokens") => UsageField::Written,
            (Side::Input, b"ttl_12h_tokens") => UsageField::WrittenForHours,
            (Side::Cached, b"cached_image_tokens") => UsageField::Media(side, Medium::Image),
            _ => UsageField::Media(side, Medium::named(key.strip_suffix(b"_tokens")?)?),
        })
    }

    pub fn is_output(self) -> bool {
        matches!(
            self,
            UsageField::Output | UsageField::BilledOutput | UsageField::GeminiCandidates | UsageField::GeminiThoughts
        )
    }
}

impl Medium {
    fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"audio" | b"AUDIO" => Medium::Audio,
            b"image" | b"IMAGE" => Medium::Image,
            b"document" | b"DOCUMENT" => Medium::Document,
            b"video" | b"VIDEO" => Medium::Video,
            _ => return None,
        })
    }
}

impl Breakdown {
    /// By its key in a usage object.
    pub fn named(key: &[u8]) -> Option<Self> {
        Some(Breakdown::Modalities(match key {
            b"promptTokensDetails" | b"input_tokens_by_modality" => Side::Input,
            b"cacheTokensDetails" | b"cache_tokens_details" | b"cached_tokens_by_modality" => Side::Cached,
            b"toolUsePromptTokensDetails" | b"tool_use_tokens_by_modality" => Side::Tool,
            b"candidatesTokensDetails" | b"candidates_tokens_details" => Side::Output,
            b"responseTokensDetails" | b"output_tokens_by_modality" => Side::Output,
            b"cacheDetails" => return Some(Breakdown::CacheLifetimes),
            b"grounding_tool_count" => return Some(Breakdown::Grounding),
            _ => return None,
        }))
    }

    /// What an entry of this kind counts.
    pub fn field(self, kind: &[u8]) -> Option<UsageField> {
        match self {
            Breakdown::Modalities(side) => Some(UsageField::Media(side, Medium::named(kind)?)),
            Breakdown::CacheLifetimes => (kind == b"1h").then_some(UsageField::WrittenForAnHour),
            Breakdown::Grounding => (kind == b"google_search").then_some(UsageField::Searches),
        }
    }
}
