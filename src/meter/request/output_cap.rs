//! Finds where a JSON request caps its output, so that the origin can be sent the cap that was reserved.

use super::fault::{Checked, FaultKind};
use super::json_path::JsonPath;
use super::parameter_names::{AT_ROOT, IN_GENERATION_CONFIG, IN_OPTIONS, Name, Parameter};
use super::splice::{ObjectStart, Splice};
use crate::base::units::Tokens;
use crate::meter::api::CapField;
use crate::meter::json::tokenizer::{Event, Token, Value};
use std::ops::Range;

/// Only a list of `fallbacks` can name many.
const MAX_CAPS: usize = 64;

/// Of a key.
#[derive(Clone, Copy, Default, PartialEq)]
enum Meaning {
    #[default]
    Other,
    Cap,
    /// An object of settings, with the names that it may have.
    Settings(&'static [Name]),
    Fallbacks,
    Thinking,
    ThinkingBudget,
}

/// Where the API's own field is, or would go.
#[derive(Clone, Debug, PartialEq, Eq)]
enum OwnField {
    Present,
    MissingFromRoot,
    MissingFrom(ObjectStart),
    ParentIsNull(Range<usize>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OutputCaps {
    field: &'static CapField,
    root: ObjectStart,
    own: OwnField,
    /// Each with its value, or 0 if that means no cap.
    named: Vec<(Range<usize>, u64)>,
    pub thinking_budget: Tokens,
}

pub struct CapFinder {
    found: OutputCaps,
    /// By depth, from 1.
    meanings: [Meaning; 3],
    is_in_parent: bool,
}

impl CapFinder {
    pub fn new(field: &'static CapField) -> Self {
        let (root, own) = (ObjectStart { at: 0, has_members: false }, OwnField::MissingFromRoot);
        let found = OutputCaps { field, root, own, named: Vec::new(), thinking_budget: Tokens::ZERO };
        Self { found, meanings: Default::default(), is_in_parent: false }
    }

    pub fn follow(&mut self, event: &Event, path: &JsonPath) -> Checked {
        match (event.token, event.depth) {
            (Token::Value(_), 0) => self.found.root.at = event.end,
            (Token::Key(key), 1..=3) => self.enter(&key.name, event.depth),
            (Token::Value(value), 1..=3) => return self.read(value, event, path),
            _ => {}
        }
        Ok(())
    }

    fn enter(&mut self, key: &[u8], depth: usize) {
        let is = |names: &[&str]| names.iter().any(|name| name.as_bytes() == key);
        let parameter = |names: &[Name]| names.iter().find(|name| name.0.as_bytes() == key).map(|name| name.1);
        let Self { found, meanings, is_in_parent } = self;
        let meaning = match (depth, *meanings) {
            (1, _) => match parameter(AT_ROOT) {
                Some(Parameter::Cap) => Meaning::Cap,
                Some(Parameter::GenerationConfig) => Meaning::Settings(IN_GENERATION_CONFIG),
                Some(Parameter::Options) => Meaning::Settings(IN_OPTIONS),
                _ if is(&["fallbacks"]) => Meaning::Fallbacks,
                _ if is(&["thinking", "reasoning"]) => Meaning::Thinking,
                _ => Meaning::Other,
            },
            (2, [Meaning::Settings(names), ..]) if parameter(names) == Some(Parameter::Cap) => Meaning::Cap,
            (2, [Meaning::Settings(_), ..]) if is(&["thinkingConfig", "thinking_config"]) => Meaning::Thinking,
            (2, [Meaning::Thinking, ..]) if is(&["budget_tokens", "max_tokens"]) => Meaning::ThinkingBudget,
            (3, [_, Meaning::Thinking, _]) if is(&["thinkingBudget", "thinking_budget"]) => Meaning::ThinkingBudget,
            (3, [Meaning::Fallbacks, ..]) if is(&["max_tokens"]) => Meaning::Cap,
            _ => Meaning::Other,
        };
        for (own_depth, own) in (1..).zip(meanings).skip(depth - 1) {
            *own = if own_depth == depth { meaning } else { Meaning::Other };
        }
        if depth == 1 {
            found.root.has_members = true;
            *is_in_parent = is(found.field.parents);
        }
        let is_beside_own = if found.field.parents.is_empty() { depth == 1 } else { depth == 2 && *is_in_parent };
        match &mut found.own {
            own if is_beside_own && is(found.field.names) => *own = OwnField::Present,
            OwnField::MissingFrom(parent) if is_beside_own => parent.has_members = true,
            _ => {}
        }
    }

    fn read(&mut self, value: Value, event: &Event, path: &JsonPath) -> Checked {
        let (found, range) = (&mut self.found, event.start..event.end);
        let count = if let Value::Number(number) = value { number.count().unwrap_or(0) } else { 0 };
        let mismatch = |expected| Err(path.fault(FaultKind::SchemaMismatch, event.depth, expected));
        match (self.meanings.get(event.depth - 1), value) {
            (_, Value::Object) if event.depth == 1 && self.is_in_parent => {
                found.own = OwnField::MissingFrom(ObjectStart { at: event.end, has_members: false });
            }
            (_, Value::Null) if event.depth == 1 && self.is_in_parent => found.own = OwnField::ParentIsNull(range),
            _ if event.depth == 1 && self.is_in_parent => return mismatch("must be an object"),
            (Some(Meaning::Cap), _) if found.named.len() >= MAX_CAPS => {
                return Err(FaultKind::CapExceeded.of_body(&format!("names more than {MAX_CAPS} output caps")));
            }
            (Some(Meaning::Cap), Value::Number(_) | Value::Null) => found.named.push((range, count)),
            (Some(Meaning::Cap), _) => return mismatch("must be a whole number"),
            (Some(Meaning::ThinkingBudget), _) => found.thinking_budget = found.thinking_budget.max(Tokens(count)),
            _ => {}
        }
        Ok(())
    }

    pub fn finish(self) -> OutputCaps {
        self.found
    }
}

impl OutputCaps {
    /// Lowers every cap that is above `cap`, and adds the API's own if it is missing: an origin ignores the others.
    /// `root_grows` if another member is to follow one that this adds to the root.
    pub(super) fn splices(&self, cap: Tokens, root_grows: bool) -> impl Iterator<Item = Splice> {
        let member = format!("\"{}\":{}", self.field.names.first().unwrap_or(&""), cap.0);
        let root = ObjectStart { has_members: self.root.has_members || root_grows, ..self.root };
        let added = match (&self.own, self.field.parents.first()) {
            (OwnField::Present, _) => None,
            (OwnField::MissingFromRoot, None) => Some(root.insert(&member)),
            (OwnField::MissingFromRoot, Some(parent)) => Some(root.insert(&format!("\"{parent}\":{{{member}}}"))),
            (OwnField::MissingFrom(parent), _) => Some(parent.insert(&member)),
            (OwnField::ParentIsNull(range), _) => Some(Splice::new(range.clone(), &["{", &member, "}"])),
        };
        let too_high = self.named.iter().filter(move |(_, named)| !(1..=cap.0).contains(named));
        added.into_iter().chain(too_high.map(move |(range, _)| Splice::new(range.clone(), &[&cap.0.to_string()])))
    }
}
