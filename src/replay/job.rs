//! What a recorded request would need, and cost, under the policy that is being tried.

use super::row::Row;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Micros;
use crate::base::usage::{Quantities, Unit, Usage};
use crate::lease::lifetime::NEVER;
use crate::meter::{Charge, Ending};
use crate::policy::Policy;
use crate::policy::limit::Count;
use crate::policy::model::Choice;
use crate::policy::price::{Price, Tariff};
use crate::policy::route::{HangUp, Route};
use crate::policy::upstream::Target;
use crate::protocol::command::Demand;
use crate::request::job::{Fault, Job, Metered, ReplyTerms, Retry, Terms};
use crate::request::placement::Endpoint;
use std::future::ready;
use std::rc::Rc;

/// A log line does not say how much of these a request had.
const UNLOGGED_UNITS: [Unit; 3] = [Unit::Item, Unit::Characters, Unit::Minute];

pub struct Recorded {
    policy: Rc<Policy>,
    pub row: Row,
    route: String,
    demand: Demand,
    targets: Vec<Target>,
    sticky: bool,
    fallback: Option<String>,
    charge: Charge,
}

/// The upstream answers as it did, and never fails.
pub struct RecordedReply(pub Charge);

impl Recorded {
    /// `route` and `model` are as recorded, and empty where the row names none.
    pub fn new(policy: &Rc<Policy>, row: Row, route: &str, model: &str, user: &str) -> Result<Self, Refusal> {
        let route = find_route(policy, route).ok_or_else(Refusal::no_path)?;
        let model = policy.model(route.default_model.as_deref().filter(|_| model.is_empty()).unwrap_or(model));
        if !model.name.is_empty() && !policy.serves(route, &model) {
            return Err(Refusal::new(Code::UnknownModel, ""));
        }
        Ok(Self::under(policy, row, route, &model, user))
    }

    fn under(policy: &Rc<Policy>, row: Row, route: &Route, model: &Choice, user: &str) -> Self {
        let mut job = Self {
            policy: policy.clone(),
            row,
            route: route.name.clone(),
            demand: Demand {
                limits: route.limits.clone(),
                model: model.name.clone(),
                user: user.into(),
                ..Demand::default()
            },
            targets: Vec::new(),
            sticky: route.sticky,
            fallback: None,
            charge: Charge { cost: row.cost, ..Charge::default() },
        };
        if row.is_bare {
            job.demand.limits.retain(|name| policy.limit(name).is_some_and(|limit| limit.count == Count::Requests));
            return job;
        }
        if route.metered {
            job.charge.usage = row.used;
            job.demand.input = row.reserved.input;
            job.demand.output = if row.is_uncapped { route.default_output } else { row.reserved.output };
            job.demand.output_is_guess = row.is_uncapped;
            if let Some(fit) = route.fit {
                job.demand.output = if row.is_uncapped { model.default_output(fit) } else { row.reserved.output };
                job.demand.least_output = Some(fit.min_output.min(job.demand.output));
            }
        }
        job.demand.pool = model.pool(route);
        job.price(&Policy::tariff(route, model));
        job.targets = model.upstreams(&route.upstreams).to_vec();
        job.fallback = model.entry.and_then(|entry| entry.fallback.clone());
        job
    }

    fn price(&mut self, tariff: &Tariff) {
        let Charge { usage, cost, .. } = self.charge;
        if !cost.is_zero() && UNLOGGED_UNITS.into_iter().any(|unit| tariff.rates.has(unit)) {
            self.demand.price = Price { request: Some(cost), ..Price::default() };
            return;
        }
        let mut quantities = Quantities::default();
        quantities.add(Unit::Request, 1);
        quantities.add(Unit::Item, 1);
        self.demand.price = tariff.ceiling(self.demand.input, None, &quantities);
        quantities.add(Unit::Input, usage.uncached_input().0);
        quantities.add(Unit::CachedInput, usage.cached.0);
        quantities.add(Unit::Output, usage.output.0);
        let cost = tariff.cost(&quantities, tariff.factor_charged(None, None)).rounded_up();
        self.charge.cost = if self.row.has_failed { Micros::ZERO } else { cost };
    }

    pub fn route(&self) -> &str {
        &self.route
    }
}

impl Job for Recorded {
    type Reply = RecordedReply;

    fn terms(&self) -> Terms<'_> {
        Terms {
            demand: &self.demand,
            targets: &self.targets,
            sticky: self.sticky,
            hang_up: HangUp::Stop,
            timeout: Some(NEVER),
            has_fallback: self.fallback.is_some(),
            idempotency_key: None,
            session: None,
        }
    }

    fn send(&self, _: &Endpoint, _: Retry) -> Result<impl Future<Output = Result<RecordedReply, Fault>>, Refusal> {
        Ok(ready(Ok(RecordedReply(self.charge))))
    }

    fn fallback(&self) -> Option<Self> {
        let model = self.policy.model(self.fallback.as_deref()?);
        Some(Self::under(&self.policy, self.row, find_route(&self.policy, &self.route)?, &model, &self.demand.user))
    }
}

impl Metered for RecordedReply {
    fn terms(&self) -> ReplyTerms {
        ReplyTerms { is_success: true, ..ReplyTerms::default() }
    }

    fn charge(&self, _: Ending) -> Option<Charge> {
        Some(self.0)
    }

    fn tokens_seen(&self) -> Usage {
        self.0.usage
    }
}

fn find_route<'a>(policy: &'a Policy, name: &str) -> Option<&'a Route> {
    let mut routes = policy.routes.iter();
    if name.is_empty() {
        return routes.find(|route| route.metered).or(policy.routes.first());
    }
    routes.find(|route| route.name == name)
}
