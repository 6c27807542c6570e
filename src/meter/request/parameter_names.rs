//! The keys of a JSON request that decide its limits and its price.

#[derive(Clone, Copy, PartialEq)]
pub enum Parameter {
    Model,
    Cap,
    Choices,
    Items,
    /// A list, of which each entry is answered by itself.
    Prompts,
    Stream,
    StreamOptions,
    IncludeUsage,
    GenerationConfig,
    /// Settings that other APIs have other uses for, so they need not be an object.
    Options,
    ItemOptions,
    Tier,
    /// Anthropic's way to ask for the tier `fast`.
    Speed,
    Background,
}

/// A name, and whether it is another spelling of the one before it.
pub type Name = (&'static str, Parameter, bool);

pub const AT_ROOT: &[Name] = &[
    ("stream", Parameter::Stream, false),
    ("max_tokens", Parameter::Cap, false),
    ("max_completion_tokens", Parameter::Cap, false),
    ("max_output_tokens", Parameter::Cap, false),
    ("n_predict", Parameter::Cap, false),
    ("n", Parameter::Choices, false),
    ("best_of", Parameter::Choices, false),
    ("stream_options", Parameter::StreamOptions, false),
    ("generationConfig", Parameter::GenerationConfig, false),
    ("generation_config", Parameter::GenerationConfig, true),
    ("service_tier", Parameter::Tier, false),
    ("serviceTier", Parameter::Tier, true),
    ("speed", Parameter::Speed, false),
    ("background", Parameter::Background, false),
    ("options", Parameter::Options, false),
    ("inferenceConfig", Parameter::Options, false),
    ("prompt", Parameter::Prompts, false),
    ("instances", Parameter::Prompts, false),
    ("num_images", Parameter::Items, false),
    ("num_outputs", Parameter::Items, false),
    ("parameters", Parameter::ItemOptions, false),
];
pub const IN_STREAM_OPTIONS: &[Name] = &[("include_usage", Parameter::IncludeUsage, false)];
pub const IN_GENERATION_CONFIG: &[Name] = &[
    ("maxOutputTokens", Parameter::Cap, false),
    ("max_output_tokens", Parameter::Cap, true),
    ("candidateCount", Parameter::Choices, false),
    ("candidate_count", Parameter::Choices, true),
];
/// Bedrock's tier is an object.
pub const IN_TIER: &[Name] = &[("type", Parameter::Tier, false)];
pub const IN_OPTIONS: &[Name] = &[("num_predict", Parameter::Cap, false), ("maxTokens", Parameter::Cap, false)];
pub const IN_ITEM_OPTIONS: &[Name] =
    &[("sampleCount", Parameter::Items, false), ("sample_count", Parameter::Items, true)];
