//! Models: their names and aliases, and what choosing one means for a request's pool and price.

use super::Policy;
use super::node::{Node, Read};
use super::price::Price;
use super::route::Route;
use super::{path, pool};

#[derive(Clone, Debug)]
pub struct Model {
    /// As the policy spells it. It may end in `*`.
    pub name: String,
    pub aliases: Vec<String>,
    pub pool: Option<String>,
    pub price: Price,
    pub fallback: Option<String>,
    pub origin_path: Option<String>,
    /// `name` and `aliases` in the form that is compared.
    folded: String,
    folded_aliases: Vec<String>,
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

fn choose<'a>(models: &'a [Model], requested: &str) -> Choice<'a> {
    let name = fold(requested);
    if let Some(model) = models.iter().find(|model| model.folded_aliases.contains(&name)) {
        return Choice { name: model.folded.clone(), entry: Some(model), forward_as: Some(model.name.trim()) };
    }
    let covering = models.iter().filter_map(|model| Some((closeness(&model.folded, &name)?, model)));
    let entry = covering.max_by_key(|(closeness, _)| *closeness).map(|(_, model)| model);
    Choice { name, entry, forward_as: None }
}

impl Policy {
    pub fn model(&self, requested: &str) -> Choice<'_> {
        choose(&self.models, requested)
    }

    /// Whether `route` takes this model.
    pub fn serves(&self, route: &Route, choice: &Choice) -> bool {
        let listed = route.models.is_empty() || is_listed(&route.models, &choice.name);
        let free_by_accident = || route.metered && self.models.iter().any(|model| model.price.is_per_token());
        listed && (choice.entry.is_some() || !free_by_accident())
    }
}

impl Choice<'_> {
    pub fn price(&self, base: Price) -> Price {
        self.entry.map_or(base, |model| model.price.over(base))
    }

    pub fn pool(&self, route: &Route) -> Option<String> {
        self.entry.and_then(|model| model.pool.clone()).or_else(|| route.pool.clone())
    }
}

pub(super) fn read_models(root: &Node, pools: &[pool::Pool]) -> Read<Vec<Model>> {
    let mut taken: Vec<String> = Vec::new();
    let mut claim = |node: &Node, name: &str| {
        let folded = checked_name(node, name)?;
        if taken.contains(&folded) {
            return Err(node.mistake(format!("\"{name}\" already names a model or an alias; case makes no difference")));
        }
        taken.push(folded.clone());
        Ok(folded)
    };
    let models = root.each("models", |node| {
        node.table(&["aliases", "pool", "price", "fallback", "origin_path"])?;
        let folded = claim(node, &node.key)?;
        let folded_aliases = node.list("aliases", |alias| match alias.text()? {
            name if folded.ends_with('*') || name.contains('*') => {
                Err(alias.mistake("an alias and its model need full names, with no *"))
            }
            name => claim(alias, name),
        })?;
        Ok(Model {
            name: node.key.clone(),
            aliases: node.list("aliases", |alias| alias.text().map(String::from))?,
            pool: node.optional("pool", |name| name.reference("pool", &pool::names(pools)))?,
            price: Price::read(node, &["request", "input", "cached_input", "output", "minute"])?,
            fallback: node.optional("fallback", |name| name.text().map(|name| name.trim().to_string()))?,
            origin_path: node.optional("origin_path", path::read)?,
            folded,
            folded_aliases,
        })
    })?;
    for (node, model) in root.section("models").entries()?.iter().zip(&models) {
        let Some(fallback) = node.get("fallback") else { continue };
        let choice = read_known(fallback, &models)?;
        if choice.name == model.folded || choice.name.contains('*') {
            return Err(fallback.expected("the full name of another model"));
        }
    }
    Ok(models)
}

/// A model name that some entry of `[models]` covers.
fn read_known<'a>(node: &Node, models: &'a [Model]) -> Read<Choice<'a>> {
    let choice = read_choice(node, models)?;
    let names: Vec<&str> = models.iter().map(|model| model.name.as_str()).collect();
    if choice.entry.is_some() { Ok(choice) } else { Err(node.unknown("model", node.text()?, &names)) }
}

/// A model that a route names. Where there is a `[models]` table, it must cover the name, which catches slips.
pub(super) fn read_reference(node: &Node, models: &[Model]) -> Read<String> {
    let needs_entry = !models.is_empty() && !node.text()?.ends_with('*');
    Ok(if needs_entry { read_known(node, models)? } else { read_choice(node, models)? }.name)
}

fn read_choice<'a>(node: &Node, models: &'a [Model]) -> Read<Choice<'a>> {
    Ok(choose(models, &checked_name(node, node.text()?)?))
}

fn checked_name(node: &Node, name: &str) -> Read<String> {
    let folded = fold(name);
    let stem = folded.strip_suffix('*').unwrap_or(&folded);
    if folded.is_empty() || folded.len() > 256 || stem.contains('*') || stem.contains(char::is_control) {
        return Err(node.mistake("a model's name is 1 to 256 bytes of text, with a * only at its end"));
    }
    Ok(folded)
}
