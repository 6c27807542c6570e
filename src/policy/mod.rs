//! The operator's TOML file as a checked `Policy`, and the questions that can be asked of it alone.

pub mod alerts;
pub mod anchor;
pub mod endpoints;
pub mod hard_retries;
pub mod limit;
pub mod matrix;
pub mod model;
pub mod parse;
pub mod path;
pub mod plan;
pub mod pool;
pub mod price;
pub mod route;
pub mod sessions;
pub mod settings;
pub mod sign_in;
pub mod stripe;
#[cfg(test)]
mod tests;
pub mod upstream;
pub mod warnings;

use crate::base::units::{Micros, Millis};
use crate::base::usage::Unit;
use endpoints::Endpoints;
use limit::Limit;
use model::{Choice, Model, choose, is_listed};
use plan::Plan;
use pool::Pool;
use price::Tariff;
use route::field_rule::Cap;
use route::{Match, Route};
use sessions::Sessions;
use settings::{Responses, Rewording};
use upstream::{ORIGIN, Target, Upstream};

/// The newest policy format that this build reads.
pub const VERSION: u64 = 1;

/// Every name that one part gives for another is known to exist.
#[derive(Clone, Debug)]
pub struct Policy {
    /// Forward what would be refused, and log the verdict.
    pub shadow: bool,
    /// Forward unmetered while an account's actor cannot be reached.
    pub fail_open: bool,
    /// Gather totals across accounts.
    pub overview: bool,
    pub actor_timeout: Millis,
    pub imported_keys: bool,
    pub signup_grant: Micros,
    pub idempotency_window: Millis,
    /// Where all the Durable Objects must stay.
    pub jurisdiction: Option<String>,
    pub issuers: Vec<sign_in::Issuer>,
    pub anonymous: Option<sign_in::Anonymous>,
    pub origin: Upstream,
    /// Those other than the origin.
    pub upstreams: Vec<Upstream>,
    pub responses: Responses,
    pub endpoints: Endpoints,
    pub stripe: stripe::Stripe,
    pub alerts: Option<alerts::Alerts>,
    pub hard_retries: Option<hard_retries::HardRetries>,
    pub rewordings: Vec<Rewording>,
    pub caps: Vec<Cap>,
    pub limits: Vec<Limit>,
    pub pools: Vec<Pool>,
    pub routes: Vec<Route>,
    pub models: Vec<Model>,
    pub sessions: Option<Sessions>,
    /// The ladder's first rung: the plan of an account that has paid nothing.
    first_plan: Plan,
    /// The rest of the ladder in rising order, then the plans that are only ever assigned.
    other_plans: Vec<Plan>,
}

impl Policy {
    pub fn model(&self, requested: &str) -> Choice<'_> {
        choose(&self.models, requested)
    }

    /// Whether `route` takes this model.
    pub fn serves(&self, route: &Route, choice: &Choice) -> bool {
        let listed = route.models.is_empty() || is_listed(&route.models, &choice.name);
        listed && (choice.entry.is_some() || !route.metered || !self.prices_tokens())
    }

    pub fn prices_tokens(&self) -> bool {
        self.models.iter().any(|model| model.tariff.rates.is_per_token())
    }

    /// Whether the policy speaks of this model, other than by a bare `*`.
    pub fn names_model(&self, route: &Route, name: &str) -> bool {
        let choice = self.model(name);
        choice.is_named() || route.models.contains(&choice.name)
    }

    /// Whether `[models]` has this folded name in full, and not only by a `*`.
    pub fn spells_out(&self, name: &str) -> bool {
        self.models.iter().any(|model| model.folded == name)
    }

    /// The prices of a model on a route.
    pub fn tariff(route: &Route, choice: &Choice) -> Tariff {
        let mut tariff = choice.tariff(&route.rates);
        if !route.measures_audio() {
            tariff.rates.set(Unit::Minute, None);
        }
        tariff
    }

    /// Whether some model's `minute` is meant for sessions: one that no route of audio lists.
    fn a_model_prices_sessions(&self) -> bool {
        let is_for_audio =
            |model: &Model| self.routes.iter().any(|route| route.measures_audio() && model.is_among(&route.models));
        self.models.iter().any(|model| model.tariff.rates.has(Unit::Minute) && !is_for_audio(model))
    }

    /// The prices of a session. `None` if it would be free by accident.
    pub fn session_tariff(&self, sessions: &Sessions, choice: &Choice) -> Option<Tariff> {
        let tariff = choice.tariff(&sessions.rates);
        let is_priced = tariff.rates.has(Unit::Minute) && sessions.default_duration.is_some()
            || sessions.metered && tariff.rates.is_per_token();
        let others_are = self.a_model_prices_sessions() || sessions.metered && self.prices_tokens();
        (is_priced || !others_are).then_some(tariff)
    }

    /// A request's path in its one spelling. An encoded slash is allowed only within a route's `{model}`, and only
    /// where that spells in full a model that the policy names. An origin that decodes it reaches nothing else.
    pub fn canonical_path(&self, method: &str, raw: &str) -> Option<String> {
        path::canonical(raw).or_else(|| {
            let path = path::canonical_with_slashes(raw)?;
            let takes_it = |route: &Route| {
                let Some(name) = route.model_in(&path).and_then(|range| path.get(range)) else { return false };
                let model = self.model(&name.replace(path::SLASH, "/")).name;
                name.matches(path::SLASH).count() == path.matches(path::SLASH).count()
                    && !model.ends_with('*')
                    && (self.spells_out(&model) || route.models.contains(&model))
            };
            let is_taken = match self.route(method, &path) {
                Match::Route(route) => takes_it(route),
                Match::OtherMethods(_) => self.routes.iter().any(takes_it),
                Match::None => false,
            };
            is_taken.then_some(path)
        })
    }

    /// The route for a canonical path.
    pub fn route(&self, method: &str, path: &str) -> Match<'_> {
        route::find(&self.routes, method, path)
    }

    pub fn limit(&self, name: &str) -> Option<&Limit> {
        self.limits.iter().find(|limit| limit.name == name)
    }

    pub fn pool(&self, name: &str) -> Option<&Pool> {
        self.pools.iter().find(|pool| pool.name == name)
    }

    pub fn all_upstreams(&self) -> impl Iterator<Item = &Upstream> {
        std::iter::once(&self.origin).chain(&self.upstreams)
    }

    pub fn upstream(&self, name: &str) -> Option<&Upstream> {
        self.all_upstreams().find(|upstream| upstream.name == name)
    }

    /// Whether a route, a model or the sessions can send a request there, directly or to what lies behind it.
    pub fn uses_origin(&self) -> bool {
        let defaults = self
            .routes
            .iter()
            .map(|route| &route.upstreams)
            .chain(self.sessions.iter().map(|sessions| &sessions.upstreams));
        let leads_there = |target: &Target| {
            self.upstream(&target.upstream).is_none_or(|it| it.name == ORIGIN || it.is_behind_origin())
        };
        defaults.clone().any(Vec::is_empty)
            || defaults.chain(self.models.iter().map(|model| &model.upstreams)).flatten().any(leads_there)
    }

    /// Whether a request may go to someone else's API.
    pub fn may_reach_third_party(&self, route: &Route, model: Option<&Model>) -> bool {
        let targets = model.map(|model| &model.upstreams).filter(|own| !own.is_empty()).unwrap_or(&route.upstreams);
        let is_third_party = |target: &Target| {
            let upstream = self.upstream(&target.upstream).filter(|upstream| !upstream.is_behind_origin());
            upstream.unwrap_or(&self.origin).third_party
        };
        if targets.is_empty() { self.origin.third_party } else { targets.iter().any(is_third_party) }
    }

    pub fn plans(&self) -> impl Iterator<Item = &Plan> {
        std::iter::once(&self.first_plan).chain(&self.other_plans)
    }

    pub fn plan(&self, id: &str) -> Option<&Plan> {
        self.plans().find(|plan| plan.id == id)
    }

    pub fn ladder(&self) -> impl Iterator<Item = &Plan> {
        self.plans().take_while(|plan| plan.tier.is_some())
    }

    /// The higher of the rung that `purchased` reaches and the rung named `floor`.
    pub fn rung(&self, purchased: Micros, floor: Option<&str>) -> &Plan {
        let reached = |plan: &&Plan| plan.min_deposit <= Some(purchased) || floor == Some(&plan.id);
        self.ladder().filter(reached).last().unwrap_or(&self.first_plan)
    }
}
