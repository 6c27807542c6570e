//! Models: their names and aliases, and what choosing one means for a request's pool and price.

use super::price::{Rates, Tariff};
use super::route::{HangUp, OutputFit, Route};
use super::upstream::Target;
use crate::base::units::Tokens;

pub const MAX_NAME_BYTES: usize = 256;
/// Tokens a second.
pub const DEFAULT_OUTPUT_RATE: u64 = 100;

/// The largest output cap that a policy may name.
pub const MAX_OUTPUT: u64 = 1_000_000_000;

#[derive(Clone, Debug)]
pub struct Model {
    /// As the policy spells it. It may end in `*`.
    pub name: String,
    pub aliases: Vec<String>,
    pub pool: Option<String>,
    pub tariff: Tariff,
    pub hang_up: Option<HangUp>,
    /// Tokens a second, to estimate the output that weir has not seen.
    pub output_rate: u64,
    /// The most tokens that it writes in one answer.
    pub max_output: Option<Tokens>,
    pub fallback: Option<String>,
    pub origin_path: Option<String>,
    /// In order of preference. Empty leaves the choice to the route.
    pub upstreams: Vec<Target>,
    /// `name` and `aliases` in the form that is compared.
    pub(super) folded: String,
    pub(super) folded_aliases: Vec<String>,
}

/// A requested model name, looked up.
#[derive(Clone, Debug, Default)]
pub struct Choice<'a> {
    /// The name that is counted and recorded: trimmed, in lower case, and never an alias. Empty for no model.
    pub name: String,
    pub entry: Option<&'a Model>,
    /// The request used an alias, so the origin must get this name.
    pub forward_as: Option<&'a str>,
}

pub fn fold(name: &str) -> String {
    name.trim().to_lowercase()
}

/// How closely a folded `pattern` covers a folded `name`: a full name beats a prefix, and a longer prefix a shorter.
fn closeness(pattern: &str, name: &str) -> Option<usize> {
    match pattern.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix).then_some(prefix.len()),
        None => (pattern == name).then_some(usize::MAX),
    }
}

pub(super) fn is_listed(patterns: &[String], name: &str) -> bool {
    patterns.iter().any(|pattern| closeness(pattern, name).is_some())
}

pub(super) fn choose<'a>(models: &'a [Model], requested: &str) -> Choice<'a> {
    let name = fold(requested);
    if let Some(model) = models.iter().find(|model| model.folded_aliases.contains(&name)) {
        return Choice { name: model.folded.clone(), entry: Some(model), forward_as: Some(model.name.trim()) };
    }
    let covering = models.iter().filter_map(|model| Some((closeness(&model.folded, &name)?, model)));
    let entry = covering.max_by_key(|(closeness, _)| *closeness).map(|(_, model)| model);
    Choice { name, entry, forward_as: None }
}

impl Model {
    /// Whether a route's `models` has any name that this entry covers.
    pub(super) fn is_among(&self, patterns: &[String]) -> bool {
        patterns.iter().any(|pattern| closeness(pattern, &self.folded).or(closeness(&self.folded, pattern)).is_some())
    }
}

impl<'a> Choice<'a> {
    /// The model's own upstreams, or else those of the route or the sessions.
    pub fn upstreams(&self, otherwise: &'a [Target]) -> &'a [Target] {
        self.entry.map(|model| model.upstreams.as_slice()).filter(|own| !own.is_empty()).unwrap_or(otherwise)
    }

    /// `base` is a route's, or that of `[sessions]`.
    pub fn tariff(&self, base: &Rates) -> Tariff {
        self.entry.map_or_else(|| Tariff { rates: *base, ..Tariff::default() }, |model| model.tariff.over(base))
    }

    /// Whether an entry speaks of it, other than a bare `*`.
    pub fn is_named(&self) -> bool {
        self.entry.is_some_and(|model| model.folded != "*")
    }

    pub fn output_rate(&self) -> u64 {
        self.entry.map_or(DEFAULT_OUTPUT_RATE, |model| model.output_rate)
    }

    /// What a request that names no cap asks for.
    pub fn default_output(&self, fit: OutputFit) -> Tokens {
        self.entry.and_then(|model| model.max_output).map_or(fit.default_output, |most| most.min(fit.default_output))
    }

    pub fn pool(&self, route: &Route) -> Option<String> {
        self.entry.and_then(|model| model.pool.clone()).or_else(|| route.pool.clone())
    }
}
