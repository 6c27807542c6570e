//! Reads `[routes]`.

use super::limit::read_limit_names;
use super::node::{Node, Read};
use super::price::{read_hang_up, read_meter, read_rates};
use super::upstream::read_targets;
use super::{field_rule, model};
use crate::base::units::Tokens;
use crate::base::usage::Unit;
use crate::policy::limit::{Limit, Scope};
use crate::policy::model::MAX_OUTPUT;
use crate::policy::model::{Model, choose, is_listed};
use crate::policy::path;
use crate::policy::pool::{self, Pool};
use crate::policy::route::field_rule::Cap;
use crate::policy::route::pattern::Pattern;
use crate::policy::route::{DEFAULT_MAX_BODY, LARGEST_BODY, METHODS, OutputFit, Route, StreamUsage};
use crate::policy::upstream::Upstream;
use std::ops::Range;

/// The tables that a route refers to.
pub(super) struct Definitions<'a> {
    pub limits: &'a [Limit],
    pub pools: &'a [Pool],
    pub models: &'a [Model],
    pub caps: &'a [Cap],
    pub upstreams: &'a [Upstream],
}

pub(super) fn read_routes(root: &Node, defined: &Definitions) -> Read<Vec<Route>> {
    let mut matched: Vec<String> = Vec::new();
    root.each("routes", |node| {
        let route = read_route(node, defined)?;
        for pattern in &route.patterns {
            let folded =
                format!("{} {} {}", pattern.method, pattern.literals().collect::<Vec<_>>().join("{}"), pattern.open)
                    .to_ascii_lowercase();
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
        "output_cap",
        "min_output_tokens",
        "limits",
        "pool",
        "price",
        "idempotent",
        "models",
        "default_model",
        "max_body",
        "timeout",
        "fields",
        "upstream",
        "sticky",
        "stream_usage",
        "hang_up",
        "model_field",
        "text_field",
    ])?;
    let patterns = node.list("match", Pattern::read)?;
    if patterns.is_empty() {
        return Err(node.mistake("needs a match, such as [\"POST /v1/chat/completions\"]"));
    }
    let rates = read_rates(node, |_| true)?;
    let metered = read_meter(node, &rates)?;
    let limits = read_limit_names(node, defined.limits)?;
    let models = node.list("models", |name| model::read_reference(name, defined.models))?;
    let default_model = node.optional("default_model", |name| model::read_reference(name, defined.models))?;
    if let Some(name) = default_model.as_ref().filter(|name| !models.is_empty() && !is_listed(&models, name)) {
        let listed: Vec<&str> = models.iter().map(String::as_str).collect();
        return Err(node.section("default_model").unknown("model of this route", name, &listed));
    }
    let by_model = defined.limits.iter().any(|limit| limit.by == Scope::Model && limits.contains(&limit.name));
    let served = || defined.models.iter().filter(|model| models.is_empty() || model.is_among(&models));
    let a_model_prices = |unit| served().any(|model| model.tariff.rates.has(unit));
    let may_price = |unit| rates.has(unit) || a_model_prices(unit);
    let models_differ = served().any(|model| model.pool.is_some() || !model.upstreams.is_empty())
        || [Unit::Request, Unit::Item, Unit::Characters].into_iter().any(a_model_prices)
        || rates.has(Unit::Minute) && a_model_prices(Unit::Minute);
    let text_field = node.optional("text_field", Node::name)?.unwrap_or_else(|| "input".into());
    let ways = [("hide", StreamUsage::Hide), ("show", StreamUsage::Show), ("off", StreamUsage::Off)];
    let max_body = node.optional("max_body", |size| match usize::try_from(size.bytes()?) {
        Ok(bytes) if bytes <= LARGEST_BODY => Ok(bytes),
        _ => Err(size.expected("at most \"64MiB\", since an isolate has 128 MB for all its requests")),
    })?;
    Ok(Route {
        name: node.own_name()?,
        patterns,
        metered,
        default_output: Tokens(node.optional("default_output_tokens", Node::count)?.unwrap_or(1024)),
        fit: read_fit(node, metered)?,
        limits,
        pool: node.optional("pool", |name| name.reference("pool", &pool::names(defined.pools)))?,
        rates,
        stream_usage: node.optional("stream_usage", |way| way.choice(&ways))?.unwrap_or(StreamUsage::Hide),
        hang_up: read_hang_up(node)?,
        model_field: node.optional("model_field", Node::name)?.unwrap_or_else(|| "model".into()),
        text_field: may_price(Unit::Characters).then_some(text_field),
        counts_items: may_price(Unit::Item),
        idempotent: node.flag("idempotent")?,
        needs_model: metered || by_model || models_differ || !models.is_empty(),
        models,
        default_model: node.optional("default_model", |name| spelling(name, defined.models))?,
        max_body: max_body.unwrap_or(DEFAULT_MAX_BODY),
        timeout: node.optional("timeout", Node::duration)?,
        fields: node.list("fields", |field| field_rule::read_rule(field, defined.caps))?,
        upstreams: read_targets(node, defined.upstreams)?,
        sticky: node.flag("sticky")?,
    })
}

fn read_fit(node: &Node, metered: bool) -> Read<Option<OutputFit>> {
    let fits = node.optional("output_cap", |way| way.choice(&[("as_sent", false), ("fit", true)]))?.unwrap_or(false);
    let tokens = |key| node.optional(key, |tokens| tokens.count_in(1, MAX_OUTPUT).map(Tokens));
    match (fits, tokens("min_output_tokens")?) {
        (false, None) => Ok(None),
        (false, Some(_)) => Err(node.section("min_output_tokens").mistake("needs output_cap = \"fit\"")),
        _ if !metered => Err(node.section("output_cap").mistake("\"fit\" needs meter = \"llm\"")),
        (true, min_output) => Ok(Some(OutputFit {
            default_output: tokens("default_output_tokens")?.unwrap_or(Tokens(32_000)),
            min_output: min_output.unwrap_or(Tokens(256)),
        })),
    }
}

/// Origins tell case apart, so the model's own entry has the last word on it.
fn spelling(name: &Node, models: &[Model]) -> Read<String> {
    let entry = choose(models, name.text()?).entry.filter(|entry| !entry.name.ends_with('*'));
    Ok(entry.map_or(name.text()?, |entry| &entry.name).trim().into())
}

/// Where each `{name}` stands. `None` if a brace is astray, a segment has two names, or `{model}` comes twice.
fn find_names(path: &str) -> Option<Vec<Range<usize>>> {
    let mut names = Vec::new();
    let mut start = 0;
    for segment in path.split_inclusive('/') {
        match segment.match_indices(['{', '}']).collect::<Vec<_>>()[..] {
            [] => {}
            [(open, "{"), (close, "}")] if close > open + 1 => names.push(start + open..start + close + 1),
            _ => return None,
        }
        start += segment.len();
    }
    (path.matches("{model}").count() <= 1).then_some(names)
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
        let names = find_names(path).ok_or_else(|| node.expected("a path with at most one {name} in each segment"))?;
        Ok(Self { method, names, path: path.into(), open: path.len() < whole.len() })
    }
}
