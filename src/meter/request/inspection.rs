//! What a request body turned out to hold, and the few edits that weir makes to it.

use super::fault::{Checked, FaultKind};
use super::output_cap::OutputCaps;
use super::splice::{ObjectStart, Splice};
use crate::base::units::Millis;
use crate::base::units::Tokens;
use crate::meter::json::tokenizer::BOM;
use crate::policy::Policy;
use std::ops::Range;

/// In bytes.
pub const MAX_MODEL_NAME: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Empty,
    Json,
    Multipart,
    Opaque,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inspection {
    pub form: Form,
    /// As written. A blank name is none.
    pub model: Option<String>,
    /// The end user, as written.
    pub user: Option<String>,
    /// An estimate; zero on a route that is not metered.
    pub input: Tokens,
    /// The largest output cap named, for each choice.
    pub output_cap: Option<Tokens>,
    /// `Some` where weir sets the cap.
    pub caps: Option<Box<OutputCaps>>,
    /// How many answers or items are asked for; at least 1.
    pub choices: u64,
    pub further_models: Vec<FurtherModel>,
    /// It leaves the provider to choose a fallback model.
    pub has_unnamed_fallback: bool,
    /// In lower case.
    pub tier: Option<String>,
    pub is_background: bool,
    /// How many searches to hold money for.
    pub searches: u64,
    /// Of the route's text field, if it is there.
    pub characters: Option<u64>,
    /// The length of the recordings in it, where audio has a price.
    pub audio: Millis,
    pub(super) has_bom: bool,
    pub(super) usage_option: Option<Splice>,
    pub(super) model_place: ModelPlace,
    pub(super) renames: Vec<Splice>,
}

/// A model that is named beside the request's own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FurtherModel {
    pub name: String,
    pub role: ModelRole,
    /// Of the JSON string.
    pub(super) range: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModelRole {
    /// It may give the answer.
    Alternative,
    Tool,
    ImageTool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum ModelPlace {
    Nowhere,
    JsonValue(Range<usize>),
    NewMember { root: ObjectStart, field: String },
    PartValue(Range<usize>),
    NewPart { at: usize, delimiter: String, field: String },
}

impl Inspection {
    pub(super) fn new(form: Form) -> Self {
        Self {
            form,
            model: None,
            user: None,
            input: Tokens::ZERO,
            output_cap: None,
            caps: None,
            choices: 1,
            further_models: Vec::new(),
            has_unnamed_fallback: false,
            tier: None,
            is_background: false,
            searches: 0,
            characters: None,
            audio: Millis::ZERO,
            has_bom: false,
            usage_option: None,
            model_place: ModelPlace::Nowhere,
            renames: Vec::new(),
        }
    }

    /// Whether the splices ask for a usage chunk that the client does not expect.
    pub fn adds_usage_option(&self) -> bool {
        self.usage_option.is_some()
    }

    /// The edits to make, in order and without overlap: no byte-order mark, usage in streams, and `model` as the model.
    pub fn splices(&self, model: Option<&str>) -> Vec<Splice> {
        self.splices_with_cap(model, None)
    }

    /// The same, and no output cap above `cap`.
    pub fn splices_with_cap(&self, model: Option<&str>, cap: Option<Tokens>) -> Vec<Splice> {
        let bom = self.has_bom.then(|| Splice::new(0..BOM.len(), &[]));
        let model = model.filter(|name| Some(*name) != self.model.as_deref()).and_then(|name| self.set_model(name));
        let caps = self.caps.as_ref().zip(cap).map(|(caps, cap)| caps.splices(cap, model.is_some()));
        let edits = caps.into_iter().flatten().chain([bom, model, self.usage_option.clone()].into_iter().flatten());
        edits.chain(self.renames.iter().cloned()).fold(Vec::new(), |mut ordered, edit| {
            ordered.insert(ordered.partition_point(|earlier| earlier.range.start <= edit.range.start), edit);
            ordered
        })
    }

    /// Has the splices put each further model's own name in place of an alias.
    pub fn resolve_aliases(&mut self, policy: &Policy) {
        let rename = |model: &FurtherModel| {
            let name = serde_json::to_string(policy.model(&model.name).forward_as?).ok()?;
            Some(Splice::new(model.range.clone(), &[&name]))
        };
        self.renames = self.further_models.iter().filter_map(rename).collect();
    }

    fn set_model(&self, name: &str) -> Option<Splice> {
        let quoted = || serde_json::to_string(name).ok();
        Some(match &self.model_place {
            ModelPlace::Nowhere => return None,
            ModelPlace::JsonValue(range) => Splice::new(range.clone(), &[&quoted()?]),
            ModelPlace::NewMember { root, field } => root.insert(&["\"", field, "\":", &quoted()?].concat()),
            ModelPlace::PartValue(range) => Splice::new(range.clone(), &[name]),
            ModelPlace::NewPart { at, delimiter, field } => {
                let header = "\r\nContent-Disposition: form-data; name=\"";
                Splice::new(*at..*at, &[delimiter, header, field, "\"\r\n\r\n", name, "\r\n"])
            }
        })
    }
}

/// Checks a model's name, of which the caller kept at least one byte more than the limit.
pub(super) fn model_name(bytes: Vec<u8>) -> Checked<Option<String>> {
    if bytes.len() > MAX_MODEL_NAME {
        return Err(FaultKind::CapExceeded.of_field("model", &format!("is longer than {MAX_MODEL_NAME} bytes")));
    }
    let name = String::from_utf8(bytes).map_err(|_| FaultKind::SchemaMismatch.of_field("model", "must be UTF-8"))?;
    Ok(Some(name).filter(|name| !name.trim().is_empty()))
}
