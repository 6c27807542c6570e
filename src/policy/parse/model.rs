//! Reads `[models]`, and the names by which routes refer to them.

use super::node::{Node, Read};
use super::price::{read_hang_up, read_tariff};
use super::upstream::read_targets;
use crate::base::units::Tokens;
use crate::policy::model::{Choice, DEFAULT_OUTPUT_RATE, MAX_NAME_BYTES, MAX_OUTPUT, Model, choose, fold};
use crate::policy::pool;
use crate::policy::upstream::Upstream;

pub(super) fn read_models(root: &Node, pools: &[pool::Pool], upstreams: &[Upstream]) -> Read<Vec<Model>> {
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
        node.table(&[
            "aliases",
            "pool",
            "price",
            "long_context",
            "service_tiers",
            "free_refusals",
            "hang_up",
            "output_rate",
            "max_output",
            "fallback",
            "origin_path",
            "upstream",
        ])?;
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
            tariff: read_tariff(node)?,
            hang_up: read_hang_up(node)?,
            output_rate: node
                .optional("output_rate", |rate| rate.count_in(1, 1_000_000))?
                .unwrap_or(DEFAULT_OUTPUT_RATE),
            max_output: node.optional("max_output", |tokens| tokens.count_in(1, MAX_OUTPUT).map(Tokens))?,
            fallback: node.optional("fallback", |name| name.text().map(|name| name.trim().to_string()))?,
            origin_path: node.optional("origin_path", Node::plain_path)?,
            upstreams: read_targets(node, upstreams)?,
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
    if folded.is_empty() || folded.len() > MAX_NAME_BYTES || stem.contains('*') || stem.contains(char::is_control) {
        return Err(node.mistake("a model's name is 1 to 256 bytes of text, with a * only at its end"));
    }
    Ok(folded)
}
