//! Reads a `price` table, and the keys that go with it.

use super::node::{Node, Read};
use crate::base::units::Tokens;
use crate::base::usage::Unit;
use crate::policy::price::{Factor, LongContext, Rate, Rates, Tariff};
use crate::policy::route::HangUp;
use std::sync::Arc;

/// Reads the `price` of `owner`, which may have the units that `takes` allows.
pub(super) fn read_rates(owner: &Node, takes: fn(Unit) -> bool) -> Read<Rates> {
    let units = || Unit::ALL.iter().copied().filter(|unit| takes(*unit));
    let node = owner.section("price").table(&units().map(Unit::name).collect::<Vec<_>>())?;
    let mut rates = Rates::default();
    for unit in units() {
        let rate = node.optional(unit.name(), |usd| usd.usd().and(usd.number()))?;
        rates.set(unit, rate.map(Rate::from_usd));
    }
    Ok(rates)
}

/// Whether a route or `[sessions]` meters tokens, as it must if it prices them.
pub(super) fn read_meter(owner: &Node, rates: &Rates) -> Read<bool> {
    let metered = owner.optional("meter", |meter| meter.choice(&[("llm", true)]))?.is_some();
    if !metered && (rates.is_per_token() || rates.has(Unit::Search) || rates.has(Unit::FileSearch)) {
        return Err(owner.section("price").mistake("a price for tokens or searches needs meter = \"llm\""));
    }
    Ok(metered)
}

pub(super) fn read_hang_up(owner: &Node) -> Read<Option<HangUp>> {
    owner.optional("hang_up", |node| node.choice(&[("finish", HangUp::Finish), ("stop", HangUp::Stop)]))
}

pub(super) fn read_tariff(model: &Node) -> Read<Tariff> {
    let tiers = model.each("service_tiers", read_tier)?;
    let categories = || model.list("free_refusals", |category| category.name().map(|name| name.to_ascii_lowercase()));
    Ok(Tariff {
        rates: read_rates(model, |_| true)?,
        long_context: model.optional("long_context", read_long_context)?.map(Arc::new),
        tiers: (!tiers.is_empty()).then(|| tiers.into()),
        free_refusals: model.get("free_refusals").map(|_| categories()).transpose()?.map(Arc::from),
    })
}

fn read_long_context(node: &Node) -> Read<LongContext> {
    node.table(&["above", "price"])?.require("price")?;
    Ok(LongContext { above: Tokens(node.require("above")?.count()?), rates: read_rates(node, Unit::is_token)? })
}

fn read_tier(node: &Node) -> Read<(String, Factor)> {
    let factor = node.number().ok().filter(|factor| (0.001..=1000.0).contains(factor));
    let factor = factor.ok_or_else(|| node.expected("a factor from 0.001 to 1000"))?;
    Ok((node.own_name()?.to_ascii_lowercase(), Factor::new(factor)))
}
