//! Reads the parameters of a JSON request that decide its limits: the model, output caps, choices and streaming.

use super::expect::Expect;
use super::fault::{Checked, FaultKind};
use super::inspection::{Inspection, MAX_MODEL_NAME, ModelPlace, model_name};
use super::json_path::{JsonPath, same_but_for_case};
use super::parameter_names::{
    AT_ROOT, IN_GENERATION_CONFIG, IN_ITEM_OPTIONS, IN_OPTIONS, IN_STREAM_OPTIONS, IN_TIER, Name, Parameter,
};
use super::splice::{ObjectStart, Splice};
use crate::base::units::Tokens;
use crate::meter::api::Api;
use crate::meter::bytes::keep;
use crate::meter::json::tokenizer::{Event, Token, Value};
use crate::policy::price::FAST;
use std::ops::Range;

const MAX_TIER: usize = 64;

/// What the request says about usage in its stream.
#[derive(Default)]
enum UsageOption {
    #[default]
    NoOptions,
    NullOptions(Range<usize>),
    NotAmong(ObjectStart),
    Off(Range<usize>),
    On,
}

/// An object whose keys are looked up.
#[derive(Default)]
struct KeyScope {
    names: &'static [Name],
    /// A bit for each of `names` that has come, in either spelling.
    seen: u32,
    current: Option<Parameter>,
}

pub struct Parameters<'a> {
    expect: Expect<'a>,
    found: ParameterValues,
}

#[derive(Default)]
struct ParameterValues {
    root: Option<ObjectStart>,
    /// The root, and the object directly inside it.
    scopes: [KeyScope; 2],
    model: Vec<u8>,
    model_range: Option<Range<usize>>,
    cap: u64,
    choices: u64,
    stream: bool,
    usage_option: UsageOption,
    prompts: u64,
    /// Whether the latest prompts are a list.
    is_in_list: bool,
    tier: Vec<u8>,
    speed: Vec<u8>,
    is_background: bool,
}

impl<'a> Parameters<'a> {
    pub fn new(expect: &Expect<'a>) -> Self {
        Self { expect: *expect, found: ParameterValues::default() }
    }

    pub fn root_is_object(&self) -> bool {
        self.found.root.is_some()
    }

    pub fn follow(&mut self, event: &Event, path: &JsonPath) -> Checked {
        let found = &mut self.found;
        let current = match (event.depth, &mut found.scopes, event.token) {
            (0, [root, _], Token::Value(Value::Object)) => {
                root.names = if self.expect.api.is_some() || self.expect.counts_items { AT_ROOT } else { &[] };
                found.root = Some(ObjectStart { at: event.end, has_members: false });
                return Ok(());
            }
            // A list of numbers is one prompt, as token ids.
            (2, [KeyScope { current: Some(Parameter::Prompts), .. }, _], Token::Value(value)) => {
                found.prompts += u64::from(found.is_in_list && value.has_end());
                return Ok(());
            }
            (1, [scope, _], _) | (2, [_, scope], _) => scope.current,
            _ => return Ok(()),
        };
        match (event.token, current) {
            (Token::Key(key), _) => return self.look_up(&key.name, event.depth, path),
            (Token::Value(value), Some(parameter)) => {
                if let Err(expected) = self.read(parameter, value, event) {
                    return Err(path.fault(FaultKind::SchemaMismatch, event.depth, expected));
                }
            }
            (Token::Text(text), Some(Parameter::Model)) => keep(&mut found.model, text, MAX_MODEL_NAME + 1),
            (Token::Text(text), Some(Parameter::Tier)) => keep(&mut found.tier, text, MAX_TIER),
            (Token::Text(text), Some(Parameter::Speed)) => keep(&mut found.speed, text, MAX_TIER),
            (Token::End, Some(Parameter::Model)) => {
                found.model_range.iter_mut().for_each(|range| range.end = event.end);
            }
            _ => {}
        }
        Ok(())
    }

    fn look_up(&mut self, key: &[u8], depth: usize, path: &JsonPath) -> Checked {
        let Self { expect, found } = self;
        let [root, inner] = &mut found.scopes;
        if depth == 1 {
            *inner = KeyScope::default();
            found.root.iter_mut().for_each(|start| start.has_members = true);
        } else if let (Some(Parameter::StreamOptions), UsageOption::NotAmong(start)) =
            (root.current, &mut found.usage_option)
        {
            start.has_members = true;
        }
        let scope = if depth == 1 { root } else { inner };
        scope.current = None;
        let is_key =
            |(_, (name, parameter, _)): &(usize, &Name)| same_but_for_case(key, name) && matters(*parameter, expect);
        let (name, parameter, bit) = match scope.names.iter().enumerate().find(is_key) {
            _ if depth == 1 && same_but_for_case(key, expect.model_field) => (expect.model_field, Parameter::Model, 0),
            Some((index, &(name, parameter, respells))) => (name, parameter, 1 << (index - usize::from(respells))),
            None => return Ok(()),
        };
        if key != name.as_bytes() {
            // Where the model is only of interest, no fault in it matters.
            let is_harmless = parameter == Parameter::Model && !expect.depends_on_model();
            return if is_harmless { Ok(()) } else { Err(path.miscased(depth, name)) };
        }
        if scope.seen & bit != 0 {
            return Err(path.repeated(depth));
        }
        scope.seen |= bit;
        scope.current = Some(parameter);
        Ok(())
    }

    /// The error says what the value must be.
    fn read(&mut self, parameter: Parameter, value: Value, event: &Event) -> Result<(), &'static str> {
        const COUNT: &str = "must be a whole number, not below 0";
        let range = event.start..event.end;
        let found = &mut self.found;
        let [_, inner] = &mut found.scopes;
        match (parameter, value) {
            (Parameter::Model, Value::String | Value::Null) => found.model_range = Some(range),
            (Parameter::Model, _) if !self.expect.depends_on_model() => found.model_range = Some(range),
            (Parameter::Model, _) => return Err("must be a string"),
            (Parameter::StreamOptions, Value::Null) => found.usage_option = UsageOption::NullOptions(range),
            (Parameter::IncludeUsage, Value::Null | Value::Bool(false)) => found.usage_option = UsageOption::Off(range),
            (_, Value::Null) => {}
            // Ollama's and llama.cpp's ways to say that there is no cap.
            (Parameter::Cap, Value::Number(number)) if matches!(number.value(), Some(-1.0 | -2.0)) => {}
            (Parameter::Cap, Value::Number(number)) => found.cap = found.cap.max(number.count().ok_or(COUNT)?),
            (Parameter::Choices | Parameter::Items, Value::Number(number)) => {
                found.choices = found.choices.max(number.count().ok_or(COUNT)?);
            }
            (Parameter::Cap | Parameter::Choices | Parameter::Items, _) => return Err(COUNT),
            (Parameter::Stream, Value::Bool(stream)) => found.stream = stream,
            (Parameter::Background, Value::Bool(is_background)) => found.is_background = is_background,
            (Parameter::IncludeUsage, Value::Bool(true)) => found.usage_option = UsageOption::On,
            (Parameter::Stream | Parameter::IncludeUsage | Parameter::Background, _) => {
                return Err("must be true or false");
            }
            (Parameter::StreamOptions, Value::Object) => {
                inner.names = IN_STREAM_OPTIONS;
                found.usage_option = UsageOption::NotAmong(ObjectStart { at: event.end, has_members: false });
            }
            (Parameter::GenerationConfig, Value::Object) => inner.names = IN_GENERATION_CONFIG,
            (Parameter::StreamOptions | Parameter::GenerationConfig, _) => return Err("must be an object"),
            (Parameter::Options, Value::Object) => inner.names = IN_OPTIONS,
            (Parameter::ItemOptions, Value::Object) => inner.names = IN_ITEM_OPTIONS,
            (Parameter::Tier, Value::Object) if event.depth == 1 => inner.names = IN_TIER,
            (Parameter::Prompts, _) => found.is_in_list = matches!(value, Value::Array),
            (Parameter::Options | Parameter::ItemOptions | Parameter::Tier | Parameter::Speed, _) => {}
        }
        Ok(())
    }

    pub fn finish(self, inspection: &mut Inspection) -> Checked {
        let Self { expect, found } = self;
        let Some(root) = found.root else { return Ok(()) };
        inspection.model = match model_name(found.model) {
            Err(_) if !expect.depends_on_model() => None,
            name => name?,
        };
        let new_member = || ModelPlace::NewMember { root, field: expect.model_field.into() };
        inspection.model_place = found.model_range.map_or_else(new_member, ModelPlace::JsonValue);
        // Some servers take a cap of 0 to mean that there is none.
        inspection.output_cap = (found.cap > 0).then_some(Tokens(found.cap));
        inspection.choices = found.choices.max(1).saturating_mul(found.prompts.max(1));
        let tier = if found.speed.eq_ignore_ascii_case(FAST.as_bytes()) { found.speed } else { found.tier };
        inspection.tier = (!tier.is_empty()).then(|| String::from_utf8_lossy(&tier).to_ascii_lowercase());
        inspection.is_background = found.is_background;
        if found.stream && expect.asks_for_usage && expect.api.is_some_and(Api::has_usage_option) {
            inspection.usage_option = match found.usage_option {
                UsageOption::NoOptions => Some(root.insert(r#""stream_options":{"include_usage":true}"#)),
                UsageOption::NullOptions(range) => Some(Splice::new(range, &[r#"{"include_usage":true}"#])),
                UsageOption::NotAmong(options) => Some(options.insert(r#""include_usage":true"#)),
                UsageOption::Off(range) => Some(Splice::new(range, &["true"])),
                UsageOption::On => None,
            };
        }
        Ok(())
    }
}

fn matters(parameter: Parameter, expect: &Expect) -> bool {
    match parameter {
        Parameter::Items | Parameter::ItemOptions => expect.counts_items,
        Parameter::Prompts => expect.counts_items || expect.api == Some(Api::Completions),
        Parameter::Choices => true,
        // To the image APIs it is a colour.
        Parameter::Background => matches!(expect.api, Some(Api::Responses | Api::Gemini)),
        Parameter::Speed => expect.api == Some(Api::Messages),
        Parameter::Options => expect.api == Some(Api::Other),
        _ => expect.api.is_some(),
    }
}
