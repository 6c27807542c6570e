//! What a valid policy allows that its operator may not mean to.

use super::Policy;
use super::model::Model;
use super::route::Route;
use super::route::pattern::Pattern;
use super::sign_in::{Issuer, KeySource};
use crate::base::usage::Unit;

const DEPLOYMENTS: &str = "/deployments/";
/// What a provider stores under the operator's credential, by its segment in a path.
const STORED: [&str; 11] = [
    "files",
    "uploads",
    "responses",
    "batches",
    "conversations",
    "threads",
    "assistants",
    "vector_stores",
    "videos",
    "cachedContents",
    "interactions",
];

pub fn warnings(policy: &Policy) -> Vec<String> {
    let mut warnings = Vec::new();
    for route in &policy.routes {
        let mut warn = |is_risky: &dyn Fn(&Pattern) -> bool, risk: &str| {
            let risky = route.patterns.iter().find(|pattern| is_risky(pattern));
            warnings.extend(risky.map(|pattern| format!("routes.{}: with \"{pattern}\", {risk}", route.name)));
        };
        warn(
            &|pattern| takes_unnamed_deployments(policy, route, pattern),
            "a deployment that [models] does not name is priced as the model in the body. Write /deployments/{model}/",
        );
        warn(
            &|pattern| policy.may_reach_third_party(route, None) && reaches_stored(pattern),
            "customers can reach each other's stored files or responses, since the provider sees only one credential",
        );
    }
    warnings.extend(about_service_tiers(policy));
    warnings.extend(about_sign_in(policy));
    warnings
}

fn about_service_tiers(policy: &Policy) -> Option<String> {
    let is_at_risk = |model: &&Model| {
        let sells_it = |route: &Route| {
            route.metered
                && (route.models.is_empty() || model.is_among(&route.models))
                && model.tariff.over(&route.rates).rates.dearest(Unit::is_output).is_some()
                && policy.may_reach_third_party(route, Some(model))
        };
        model.tariff.tiers.is_none() && policy.routes.iter().any(sells_it)
    };
    let names: Vec<_> = policy.models.iter().filter(is_at_risk).map(|model| format!("models.{}", model.name)).collect();
    let risk = "with no service_tiers, a customer can ask the provider for a dearer tier and pay the usual price. \
        List the tiers that you sell, or write service_tiers = { default = 1 } to refuse the dearer ones";
    (!names.is_empty()).then(|| format!("{}: {risk}", names.join(", ")))
}

fn about_sign_in(policy: &Policy) -> Vec<String> {
    let is_in_clear = |url: &str| {
        let host = url.strip_prefix("http://").and_then(|rest| rest.split([':', '/']).next());
        host.is_some_and(|host| !["localhost", "127.0.0.1"].contains(&host))
    };
    let in_clear = policy.issuers.iter().filter(|it| matches!(&it.keys, KeySource::Published(url) if is_in_clear(url)));
    let forgeable = |issuer: &Issuer| {
        format!("jwt.{}: over http://, anyone on the way can replace the key set and sign tokens", issuer.name)
    };
    let mut warnings: Vec<String> = in_clear.map(forgeable).collect();
    for (index, issuer) in policy.issuers.iter().enumerate() {
        let name = &issuer.name;
        if let Some(earlier) = policy.issuers.iter().take(index).find(|earlier| earlier.hides(issuer)) {
            warnings.push(format!("jwt.{name}: it is never used, since jwt.{} takes the same tokens", earlier.name));
        }
        if let Some(claim) = issuer.writable_claim() {
            warnings
                .push(format!("jwt.{name}: users can usually write {claim} themselves, and so choose their limits"));
        }
    }
    let rates = policy.models.iter().map(|model| &model.tariff.rates).chain(policy.routes.iter().map(|it| &it.rates));
    let has_prices = rates.into_iter().any(|rates| *rates != Default::default());
    let guests_plan = policy.anonymous.as_ref().and_then(|anonymous| policy.plan(&anonymous.plan));
    if let Some(plan) = guests_plan.filter(|plan| plan.prepaid && has_prices) {
        let id = &plan.id;
        warnings.push(format!("plans.{id}: guests have no balance, so what has a price needs prepaid = false here"));
    }
    warnings
}

fn takes_unnamed_deployments(policy: &Policy, route: &Route, pattern: &Pattern) -> bool {
    if !route.needs_model || pattern.method != "POST" || pattern.names_model() {
        return false;
    }
    match pattern.path.split_once(DEPLOYMENTS) {
        Some((_, rest)) => {
            rest.split_once('/').is_none_or(|(name, _)| name.contains('{') || !policy.names_model(route, name))
        }
        None => {
            pattern.open
                && pattern.path.starts_with("/openai")
                && ["/openai", DEPLOYMENTS].concat().starts_with(&pattern.path)
        }
    }
}

fn reaches_stored(pattern: &Pattern) -> bool {
    let segments = || pattern.path.split('/').filter(|segment| !segment.is_empty());
    let is_version = |segment: &str| matches!(segment.as_bytes(), [b'v', b'0'..=b'9', ..]);
    // A POST to the collection itself only makes something new.
    let goes_within = pattern.method != "POST" || pattern.open || !pattern.names.is_empty();
    let is_catch_all = pattern.open && segments().next_back().is_none_or(is_version);
    goes_within && segments().any(|segment| STORED.contains(&segment)) || is_catch_all && pattern.method != "POST"
}
