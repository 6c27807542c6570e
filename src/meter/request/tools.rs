//! Finds the work that a JSON request orders besides its model's: other models, and searches.

use super::fault::{Checked, FaultKind};
use super::inspection::{FurtherModel, Inspection, MAX_MODEL_NAME, ModelRole, model_name};
use super::json_path::same_but_for_case;
use crate::base::units::Tokens;
use crate::meter::bytes::keep;
use crate::meter::json::tokenizer::{Event, Token, Value};
use crate::policy::price::FAST;

const MAX_FURTHER_MODELS: usize = 32;
/// Held for a search tool whose uses the request does not bound.
const UNBOUNDED_SEARCHES: u64 = 5;

/// A key of the request, or of an entry in one of its lists.
#[derive(Clone, Copy, PartialEq)]
enum ToolKey {
    Models,
    Fallbacks,
    Tools,
    MaxCalls,
    Model,
    Type,
    Search,
    Cap,
    Speed,
}

const AT_ROOT: &[(&str, ToolKey)] = &[
    ("models", ToolKey::Models),
    ("fallbacks", ToolKey::Fallbacks),
    ("tools", ToolKey::Tools),
    ("max_tool_calls", ToolKey::MaxCalls),
    ("web_search_options", ToolKey::Search),
];
const IN_ENTRY: &[(&str, ToolKey)] = &[
    ("model", ToolKey::Model),
    ("type", ToolKey::Type),
    ("max_uses", ToolKey::MaxCalls),
    ("max_tokens", ToolKey::Cap),
    ("speed", ToolKey::Speed),
    ("googleSearch", ToolKey::Search),
    ("google_search", ToolKey::Search),
];

/// Searches, and the most that they may be.
#[derive(Default)]
struct Searching {
    is_asked: bool,
    most: Option<u64>,
}

#[derive(Default)]
pub struct Tools {
    section: Option<ToolKey>,
    field: Option<ToolKey>,
    text: Vec<u8>,
    models: Vec<FurtherModel>,
    in_request: Searching,
    in_entry: Searching,
    bounded_searches: u64,
    /// How many models the entries before this one have named.
    earlier_models: usize,
    is_image_tool: bool,
    has_unnamed_fallback: bool,
    /// What the entries of `fallbacks` ask in place of the request's own settings.
    fallback_cap: u64,
    is_fallback_fast: bool,
}

impl Tools {
    pub fn follow(&mut self, event: &Event) -> Checked {
        let find = |fields: &[(&str, ToolKey)], key| {
            fields.iter().find(|(name, _)| same_but_for_case(key, name)).map(|(_, field)| *field)
        };
        match (event.depth, self.section, event.token) {
            (1, _, Token::Key(key)) => self.section = find(AT_ROOT, &key.name),
            (_, None, _) => {}
            (2, _, Token::Value(Value::Object)) => self.earlier_models = self.models.len(),
            // One name may stand for a list of them.
            (1 | 2, Some(ToolKey::Models), _) | (2, Some(ToolKey::Fallbacks), _) => {
                return self.read(ToolKey::Model, event);
            }
            (1, Some(ToolKey::Fallbacks), Token::Value(Value::String)) => self.has_unnamed_fallback = true,
            (1, Some(field), _) => return self.read(field, event),
            (2, _, Token::End) => self.end_entry(),
            (3, Some(ToolKey::Tools | ToolKey::Models | ToolKey::Fallbacks), Token::Key(key)) => {
                self.field = find(IN_ENTRY, &key.name);
            }
            (3, ..) => return self.field.map_or(Ok(()), |field| self.read(field, event)),
            _ => {}
        }
        Ok(())
    }

    fn read(&mut self, field: ToolKey, event: &Event) -> Checked {
        let searching = if event.depth == 1 { &mut self.in_request } else { &mut self.in_entry };
        let is_fallback = self.section == Some(ToolKey::Fallbacks);
        match (field, event.token) {
            (ToolKey::Cap, Token::Value(Value::Number(number))) if is_fallback => {
                self.fallback_cap = self.fallback_cap.max(number.count().unwrap_or(0));
            }
            (ToolKey::Speed, Token::End) => {
                self.is_fallback_fast |= is_fallback && self.text.eq_ignore_ascii_case(FAST.as_bytes());
                self.text.clear();
            }
            (ToolKey::Search, Token::Value(Value::Object)) => searching.is_asked = true,
            (ToolKey::MaxCalls, Token::Value(Value::Number(number))) => searching.most = number.count(),
            (ToolKey::Model | ToolKey::Type | ToolKey::Speed, Token::Text(text)) => {
                keep(&mut self.text, text, MAX_MODEL_NAME + 1)
            }
            (ToolKey::Type, Token::End) => {
                let kinds = ["web_search", "file_search", "google_search"];
                searching.is_asked |= kinds.iter().any(|kind| self.text.starts_with(kind.as_bytes()));
                self.is_image_tool = self.text == b"image_generation";
                self.text.clear();
            }
            (ToolKey::Model, Token::End) => return self.add_model(event),
            _ => {}
        }
        Ok(())
    }

    fn add_model(&mut self, event: &Event) -> Checked {
        let Some(name) = model_name(std::mem::take(&mut self.text))? else { return Ok(()) };
        if self.models.len() == MAX_FURTHER_MODELS {
            return Err(FaultKind::CapExceeded.of_body(&format!("names more than {MAX_FURTHER_MODELS} further models")));
        }
        let role = if self.section == Some(ToolKey::Tools) { ModelRole::Tool } else { ModelRole::Alternative };
        self.models.push(FurtherModel { name, role, range: event.start..event.end });
        Ok(())
    }

    fn end_entry(&mut self) {
        self.field = None;
        if std::mem::take(&mut self.is_image_tool) {
            let own = self.models.iter_mut().skip(self.earlier_models).filter(|model| model.role == ModelRole::Tool);
            own.for_each(|model| model.role = ModelRole::ImageTool);
        }
        match std::mem::take(&mut self.in_entry) {
            Searching { is_asked: false, .. } => {}
            Searching { most: Some(most), .. } => self.bounded_searches = self.bounded_searches.saturating_add(most),
            Searching { most: None, .. } => self.in_request.is_asked = true,
        }
    }

    pub fn finish(self, inspection: &mut Inspection) {
        let Searching { is_asked, most } = self.in_request;
        let others = if is_asked { most.unwrap_or(UNBOUNDED_SEARCHES) } else { 0 };
        inspection.searches = self.bounded_searches.saturating_add(others);
        inspection.further_models = self.models;
        inspection.has_unnamed_fallback = self.has_unnamed_fallback;
        inspection.output_cap = inspection.output_cap.map(|cap| cap.max(Tokens(self.fallback_cap)));
        if self.is_fallback_fast {
            inspection.tier = Some(FAST.into());
        }
    }
}
