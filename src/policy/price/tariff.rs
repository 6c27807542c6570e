//! All of a model's prices: its rates, and what a long input or a service tier does to them.

use super::flat::Price;
use super::rates::{Cost, Factor, Rates};
use crate::base::json::without_nulls;
use crate::base::units::Tokens;
use crate::base::usage::{Quantities, Unit};
use serde_json::{Value as Json, json};
use std::sync::Arc;

pub const FAST: &str = "fast";
/// The service tiers that cost no more than the list price at any provider.
const USUAL_TIERS: [&str; 7] = ["auto", "default", "standard", "standard_only", "unspecified", "on_demand", "flex"];
/// The category of a refusal that names none.
pub const NO_CATEGORY: &str = "none";
/// Those that Anthropic does not bill before any output, by its page "Refusals and fallback pricing".
const FREE_REFUSALS: [&str; 4] = ["cyber", "cryptanalysis", "general_harms", NO_CATEGORY];

#[derive(Clone, Debug, Default)]
pub struct Tariff {
    pub rates: Rates,
    pub long_context: Option<Arc<LongContext>>,
    /// By names in lower case.
    pub tiers: Option<Arc<[(String, Factor)]>>,
    /// In lower case. `None` leaves it to the built-in list.
    pub free_refusals: Option<Arc<[String]>>,
}

/// Rates for the whole of a request whose input is above a size.
#[derive(Debug)]
pub struct LongContext {
    pub above: Tokens,
    pub rates: Rates,
}

impl Tariff {
    /// With `base` for the rates that it lacks.
    pub fn over(&self, base: &Rates) -> Self {
        Self { rates: self.rates.over(base), ..self.clone() }
    }

    /// Whether a refusal in this category costs nothing if it comes before any output.
    pub fn waives_refusal(&self, category: &str) -> bool {
        match &self.free_refusals {
            Some(listed) => listed.iter().any(|own| own == category),
            None => FREE_REFUSALS.contains(&category),
        }
    }

    fn rates_for(&self, input: Tokens) -> Rates {
        let long_context = self.long_context.as_ref().filter(|long| input > long.above);
        long_context.map_or(self.rates, |long| long.rates.over(&self.rates))
    }

    fn listed(&self, tier: &str) -> Option<Factor> {
        self.tiers.as_deref()?.iter().find(|(name, _)| name == tier).map(|(_, factor)| *factor)
    }

    fn factor(&self, tier: Option<&str>) -> Factor {
        tier.and_then(|tier| self.listed(tier)).unwrap_or(Factor::ONE)
    }

    /// Whether it lists its tiers, and this one is neither among them nor a usual one.
    pub fn lacks_tier(&self, tier: &str) -> bool {
        self.tiers.is_some() && self.listed(tier).is_none() && !USUAL_TIERS.contains(&tier)
    }

    /// Asking for a cheap tier is not enough to get its price: the origin must say that it served it.
    pub fn factor_charged(&self, asked: Option<&str>, served: Option<&str>) -> Factor {
        match served {
            // OpenAI reports `fast` by its other name.
            Some(tier @ "priority") if asked == Some(FAST) => self.listed(tier).unwrap_or(self.factor(asked)),
            Some(_) => self.factor(served),
            None => self.factor(asked).max(Factor::ONE),
        }
    }

    pub fn cost(&self, quantities: &Quantities, factor: Factor) -> Cost {
        self.rates_for(quantities.usage().input).cost(quantities, factor)
    }

    /// Prices that no mix of tokens can exceed. `input` is an estimate, and `others` is all that is not tokens.
    pub fn ceiling(&self, input: Tokens, tier: Option<&str>, others: &Quantities) -> Price {
        let factor = self.factor(tier);
        let ceiling = |rates: &Rates| Price {
            request: Some(rates.cost(others, factor).rounded_up()).filter(|cost| !cost.is_zero()),
            input: rates.dearest(Unit::is_input).map(|rate| rate.micros(factor)),
            cached_input: rates.get(Unit::CachedInput).map(|rate| rate.micros(factor)),
            output: rates.dearest(Unit::is_output).map(|rate| rate.micros(factor)),
            minute: None,
        };
        match self.long_context {
            // The estimate may be low.
            Some(_) => ceiling(&self.rates).max(ceiling(&self.rates_for(input + Tokens(input.0 / 4)))),
            None => ceiling(&self.rates),
        }
    }

    /// What an account holds and charges a session's time by.
    pub fn by_the_minute(&self) -> Price {
        Price { minute: self.rates.get(Unit::Minute).map(|rate| rate.micros(Factor::ONE)), ..Price::default() }
    }

    pub fn json(&self) -> Json {
        let tiers = |tiers: &[(String, Factor)]| {
            tiers.iter().map(|(name, factor)| (name.as_str(), factor.json())).collect::<Json>()
        };
        let long_context = |long: &LongContext| json!({ "above": long.above, "price": long.rates.json() });
        without_nulls(json!({
            "price": self.rates.json(),
            "long_context": self.long_context.as_deref().map(long_context),
            "service_tiers": self.tiers.as_deref().map(tiers),
        }))
    }
}
