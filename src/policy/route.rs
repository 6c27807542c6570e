//! Routes: which requests weir forwards, and what each of them is subject to.

use super::field_rule::{Cap, FieldRule};
use super::limit::{Limit, Scope};
use super::model::{self, Model};
use super::node::{Node, Read};
use super::pool::{self, Pool};
use super::price::Price;
use super::units::{Millis, Tokens};
use super::{Policy, path};

pub const DEFAULT_MAX_BODY: usize = 48 << 20;
/// An isolate has 128 MB for everything.
pub const LARGEST_BODY: usize = 64 << 20;
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

#[derive(Clone, Debug)]
pub struct Route {
    pub name: String,
    pub patterns: Vec<Pattern>,
    pub metered: bool,
    pub default_output: Tokens,
    pub limits: Vec<String>,
    pub pool: Option<String>,
    pub price: Price,
    pub idempotent: bool,
    /// Folded names and prefixes. Empty takes any model.
    pub models: Vec<String>,
    pub default_model: Option<String>,
    /// The model can change this route's verdict or price.
    pub needs_model: bool,
    pub max_body: usize,
    pub timeout: Option<Millis>,
    pub fields: Vec<FieldRule>,
}

#[derive(Clone, Debug)]
pub struct Pattern {
    pub method: String,
    pub path: String,
    /// The path ended in `*`, which stands for the rest.
    pub open: bool,
}

pub enum Match<'a> {
    Route(&'a Route),
    /// The path is known, with these methods.
    OtherMethods(Vec<&'a str>),
    None,
}

impl Pattern {
    fn read(node: &Node) -> Read<Self> {
        let wrong =
            || node.expected("a method and a path, such as \"POST /v1/chat/completions\", with a * only at the end");
        let (method, written) = node.text()?.trim().split_once(char::is_whitespace).ok_or_else(wrong)?;
        let method = method.to_ascii_uppercase();
        if !METHODS.contains(&method.as_str()) {
            return Err(node.unknown("method", &method, &METHODS));
        }
        let whole = path::canonical(written.trim()).ok_or_else(wrong)?;
        let path = whole.strip_suffix('*').unwrap_or(&whole);
        if path.contains('*') {
            return Err(wrong());
        }
        Ok(Self { method, path: path.into(), open: path.len() < whole.len() })
    }

    fn covers_in_any_case(&self, path: &str) -> bool {
        let mut given = path.chars().map(fold);
        self.path.chars().map(fold).all(|own| given.next() == Some(own)) && (self.open || given.next().is_none())
    }
}

/// Servers that compare in upper case take a long s or a dotless i for the plain letter.
fn fold(letter: char) -> char {
    match letter {
        '\0'..='\x7f' => letter.to_ascii_lowercase(),
        'ſ' => 's',
        'ı' => 'i',
        _ => letter.to_lowercase().next().unwrap_or(letter),
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} {}{}", self.method, self.path, if self.open { "*" } else { "" })
    }
}

impl Policy {
    /// The route for a canonical path: a full path beats a `*`, and a longer prefix a shorter one.
    pub fn route(&self, method: &str, path: &str) -> Match<'_> {
        let patterns = self.routes.iter().flat_map(|route| route.patterns.iter().map(move |pattern| (route, pattern)));
        let covering = patterns.filter(|(_, pattern)| pattern.covers_in_any_case(path));
        let exact_case = |pattern: &Pattern| path.starts_with(&pattern.path);
        let same_method = covering.clone().filter(|(_, pattern)| pattern.method == method);
        // A miscased path must not fall to a wider route, since the origin may ignore case.
        if let Some((route, pattern)) = same_method.max_by_key(|(_, pattern)| (!pattern.open, pattern.path.len())) {
            return if exact_case(pattern) { Match::Route(route) } else { Match::None };
        }
        let others: Vec<&Pattern> =
            covering.map(|(_, pattern)| pattern).filter(|pattern| exact_case(pattern)).collect();
        let allowed: Vec<&str> =
            METHODS.into_iter().filter(|method| others.iter().any(|p| p.method == *method)).collect();
        if allowed.is_empty() { Match::None } else { Match::OtherMethods(allowed) }
    }
}

/// The tables that a route refers to.
pub(super) struct Definitions<'a> {
    pub limits: &'a [Limit],
    pub pools: &'a [Pool],
    pub models: &'a [Model],
    pub caps: &'a [Cap],
}

pub(super) fn read_routes(root: &Node, defined: &Definitions) -> Read<Vec<Route>> {
    let mut matched: Vec<String> = Vec::new();
    root.each("routes", |node| {
        let route = read_route(node, defined)?;
        for pattern in &route.patterns {
            let folded = pattern.to_string().to_ascii_lowercase();
            if matched.contains(&folded) {
                return Err(node.section("match").mistake(format!("\"{pattern}\" is matched twice")));
            }
            matched.push(folded);
        }
        Ok(route)
    })
}

fn read_route(node: &Node, defined: &Definitions) -> Read<Route> {
    node.table(&[
        "match",
        "meter",
        "default_output_tokens",
        "limits",
        "pool",
        "price",
        "idempotent",
        "models",
        "default_model",
        "max_body",
        "timeout",
        "fields",
    ])?;
    let patterns = node.list("match", Pattern::read)?;
    if patterns.is_empty() {
        return Err(node.mistake("needs a match, such as [\"POST /v1/chat/completions\"]"));
    }
    let metered = node.optional("meter", |meter| meter.choice(&[("llm", true)]))?.is_some();
    let price = Price::read(node, &["request", "input", "cached_input", "output"])?;
    if price.is_per_token() && !metered {
        return Err(node.section("price").mistake("a token price needs meter = \"llm\""));
    }
    let limits = read_limit_names(node, defined.limits)?;
    let models = node.list("models", |name| model::read_reference(name, defined.models))?;
    let default_model = node.optional("default_model", |name| model::read_reference(name, defined.models))?;
    if let Some(name) = default_model.as_ref().filter(|name| !models.is_empty() && !model::is_listed(&models, name)) {
        let listed: Vec<&str> = models.iter().map(String::as_str).collect();
        return Err(node.section("default_model").unknown("model of this route", name, &listed));
    }
    let by_model = defined.limits.iter().any(|limit| limit.by == Scope::Model && limits.contains(&limit.name));
    let models_differ = defined.models.iter().any(|model| model.pool.is_some() || model.price.request.is_some());
    let max_body = node.optional("max_body", |size| match usize::try_from(size.bytes()?) {
        Ok(bytes) if bytes <= LARGEST_BODY => Ok(bytes),
        _ => Err(size.expected("at most \"64MiB\", since an isolate has 128 MB for all its requests")),
    })?;
    Ok(Route {
        name: node.own_name()?,
        patterns,
        metered,
        default_output: Tokens(node.optional("default_output_tokens", Node::count)?.unwrap_or(1024)),
        limits,
        pool: node.optional("pool", |name| name.reference("pool", &pool::names(defined.pools)))?,
        price,
        idempotent: node.flag("idempotent")?,
        needs_model: metered || by_model || models_differ || !models.is_empty(),
        models,
        default_model,
        max_body: max_body.unwrap_or(DEFAULT_MAX_BODY),
        timeout: node.optional("timeout", Node::duration)?,
        fields: node.list("fields", |field| super::fields::read_rule(field, defined.caps))?,
    })
}

/// The `limits` of a route or of `[sessions]`.
pub(super) fn read_limit_names(owner: &Node, limits: &[Limit]) -> Read<Vec<String>> {
    let known: Vec<&str> = limits.iter().map(|limit| limit.name.as_str()).collect();
    let mut seen: Vec<String> = Vec::new();
    owner.list("limits", |node| {
        let name = node.reference("limit", &known)?;
        if seen.contains(&name) {
            return Err(node.mistake(format!("\"{name}\" is listed twice")));
        }
        seen.push(name.clone());
        Ok(name)
    })
}
