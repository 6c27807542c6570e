//! Routes: which requests weir forwards, and what each of them is subject to.

pub mod field_rule;
pub mod pattern;

use super::price::Rates;
use super::upstream::Target;
use crate::base::units::{Millis, Tokens};
use crate::base::usage::Unit;
use field_rule::FieldRule;
use pattern::{Case, Pattern};
use std::ops::Range;

pub const DEFAULT_MAX_BODY: usize = 48 << 20;
/// An isolate has 128 MB for everything.
pub const LARGEST_BODY: usize = 64 << 20;
pub(super) const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

#[derive(Clone, Debug)]
pub struct Route {
    pub name: String,
    pub patterns: Vec<Pattern>,
    pub metered: bool,
    pub default_output: Tokens,
    /// `Some` where the origin is always sent the output cap that was reserved.
    pub fit: Option<OutputFit>,
    pub limits: Vec<String>,
    pub pool: Option<String>,
    pub rates: Rates,
    pub stream_usage: StreamUsage,
    pub hang_up: Option<HangUp>,
    pub model_field: String,
    /// `Some` where characters may have a price.
    pub text_field: Option<String>,
    /// Items may have a price.
    pub counts_items: bool,
    pub idempotent: bool,
    /// Folded names and prefixes. Empty takes any model.
    pub models: Vec<String>,
    /// As the origin must get it.
    pub default_model: Option<String>,
    /// The model can change this route's verdict or price.
    pub needs_model: bool,
    pub max_body: usize,
    pub timeout: Option<Millis>,
    pub fields: Vec<FieldRule>,
    /// In order of preference. Empty is the origin.
    pub upstreams: Vec<Target>,
    /// An account always has the same credential, of the first upstream.
    pub sticky: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct OutputFit {
    /// Asked for by a request that names no cap.
    pub default_output: Tokens,
    /// A cap is not lowered below this.
    pub min_output: Tokens,
}

/// What to do about a chat stream whose client has not asked for its usage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamUsage {
    /// Ask for it, and drop the chunk that brings it.
    Hide,
    Show,
    Off,
}

/// What becomes of a call to the origin when its client has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HangUp {
    Stop,
    /// Read on, to learn what it cost.
    Finish,
}

pub enum Match<'a> {
    Route(&'a Route),
    /// The path is known, with these methods.
    OtherMethods(Vec<&'a str>),
    None,
}

impl Route {
    /// Whether a `minute` is one of audio here. Elsewhere it is one of a session.
    pub fn measures_audio(&self) -> bool {
        self.rates.has(Unit::Minute)
    }

    /// Where the `{model}` of its pattern stands in a path that it matches.
    pub fn model_in(&self, path: &str) -> Option<Range<usize>> {
        let naming = self.patterns.iter().filter(|pattern| pattern.names_model());
        let fits = naming.filter_map(|pattern| Some((pattern.rank(), pattern.fit(path, Case::Exact)?.model?)));
        fits.max_by_key(|(rank, _)| *rank).map(|(_, model)| model)
    }
}

/// The route for a canonical path.
pub(super) fn find<'a>(routes: &'a [Route], method: &str, path: &str) -> Match<'a> {
    let patterns = routes.iter().flat_map(|route| route.patterns.iter().map(move |pattern| (route, pattern)));
    let covering = patterns.filter(|(_, pattern)| pattern.fit(path, Case::Any).is_some());
    let exact_case = |pattern: &Pattern| pattern.fit(path, Case::Exact).is_some();
    let same_method = covering.clone().filter(|(_, pattern)| pattern.method == method);
    // A miscased path must not fall to a wider route, since the origin may ignore case.
    if let Some((route, pattern)) = same_method.max_by_key(|(_, pattern)| pattern.rank()) {
        return if exact_case(pattern) { Match::Route(route) } else { Match::None };
    }
    let others: Vec<&Pattern> = covering.map(|(_, pattern)| pattern).filter(|pattern| exact_case(pattern)).collect();
    let allowed: Vec<&str> = METHODS.into_iter().filter(|method| others.iter().any(|p| p.method == *method)).collect();
    if allowed.is_empty() { Match::None } else { Match::OtherMethods(allowed) }
}
