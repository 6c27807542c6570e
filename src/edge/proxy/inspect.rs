//! Reads and checks a request, and works out what it needs: its model, its demand and its idempotency key.

use super::admit::Application;
use super::{hard_retries, idempotency};
use crate::base::refusal::Refusal;
use crate::base::units::Tokens;
use crate::edge::auth::Caller;
use crate::edge::body::{Body, upload::Sender};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Lookup, Rejection};
use crate::meter::{Expect, Inspection, Operation, Quote, RequestParts};
use crate::policy::model::Choice;
use crate::policy::route::Route;
use crate::protocol::command::{Demand, Idempotency};
use crate::request::job::Terms;
use std::rc::Rc;

/// A request that has passed every check of the edge's own.
pub struct ParsedRequest<'a> {
    pub route: &'a Route,
    /// Without its body, which [`Self::parts`] adds.
    head: RequestParts<'a>,
    /// `None` for GET and HEAD.
    pub payload: Option<Payload>,
    pub priced: Priced<'a>,
    pub idempotency: Option<Idempotency>,
}

/// What it needs under one model.
pub struct Priced<'a> {
    pub model: Choice<'a>,
    pub quote: Rc<Quote>,
    pub demand: Demand,
}

impl<'a> Priced<'a> {
    pub fn new(parts: &RequestParts, model: Choice<'a>, quote: Quote, user: &str) -> Self {
        let demand = Demand { user: user.into(), ..quote.demand(parts, &model) };
        Self { model, quote: Rc::new(quote), demand }
    }

    pub fn keep_within(&mut self, reserved: Tokens) {
        Rc::make_mut(&mut self.quote).keep_within(reserved);
        self.demand.output = self.demand.output.min(reserved);
    }
}

pub struct Payload {
    pub body: Body,
    pub inspection: Inspection,
}

pub async fn inspect<'a>(
    request: &'a Rc<Request>,
    caller: &mut Caller,
    route: &'a Route,
    path: &'a str,
) -> Handled<ParsedRequest<'a>> {
    let policy = &request.config.policy;
    let operation = Operation::of(&request.method, path);
    let payload =
        if request.is_read() { None } else { Some(read_payload(request, caller, route, operation, path).await?) };
    caller.name_user(payload.as_ref().and_then(|payload| payload.inspection.user.as_deref()));
    request.log.user(&caller.user);
    let head = RequestParts { policy, route, operation, path, query: &request.query, body: None };
    let parts = RequestParts { body: payload.as_ref().map(|payload| &payload.inspection), ..head };
    let model = parts.model(policy)?;
    request.log.model(&model.name);
    let quote = Quote::new(&parts, &model).map_err(|refusal| rejected_for(&model, refusal))?;
    let body = payload.as_ref().map(|payload| &payload.body);
    let idempotency = if route.idempotent { idempotency::of_body(request, caller, path, body) } else { Ok(None) };
    let idempotency = idempotency.map_err(|refusal| rejected_for(&model, refusal))?;
    let priced = Priced::new(&parts, model, quote, &caller.user);
    Ok(ParsedRequest { route, head, payload, priced, idempotency })
}

async fn read_payload(
    request: &Rc<Request>,
    caller: &Caller,
    route: &Route,
    operation: Operation,
    path: &str,
) -> Result<Payload, Refusal> {
    let body = Body::read(request, Sender::Caller(caller), route.max_body).await?;
    let mut inspection =
        body.inspect(Expect::of_request(route, operation, path, request.headers.get("content-type")))?;
    inspection.resolve_aliases(&request.config.policy);
    Ok(Payload { body, inspection })
}

/// A refusal whose rate-limit headers are to describe this model.
pub fn rejected_for(model: &Choice, refusal: Refusal) -> Box<Rejection> {
    Rejection::new(refusal, Lookup::Pending { model: model.name.clone() })
}

impl<'a> ParsedRequest<'a> {
    pub fn inspection(&self) -> Option<&Inspection> {
        self.payload.as_ref().map(|payload| &payload.inspection)
    }

    pub fn body(&self) -> Option<&Body> {
        self.payload.as_ref().map(|payload| &payload.body)
    }

    pub fn terms<'t>(&'t self, priced: &'t Priced) -> Terms<'t> {
        Terms {
            demand: &priced.demand,
            targets: priced.model.upstreams(&self.route.upstreams),
            sticky: self.route.sticky,
            hang_up: priced.quote.hang_up,
            timeout: self.route.timeout,
            has_fallback: self.fallback_name().is_some(),
            idempotency_key: self.idempotency.as_ref().map(|idempotency| idempotency.key.as_str()),
            session: None,
        }
    }

    /// Only where the request has a place for another model's name.
    pub fn fallback_name(&self) -> Option<&'a str> {
        let name = self.priced.model.entry?.fallback.as_deref()?;
        (self.payload.is_some() && self.parts().can_rename()).then_some(name)
    }

    pub fn application(&self, request: &Request, caller: &Caller) -> Application {
        let route = self.route.name.clone();
        let hash_body = |hash: &mut _| idempotency::hash_body(request, self.body(), hash);
        let fingerprint = hard_retries::fingerprint(request, caller, self.head.path, hash_body);
        Application {
            route,
            demand: self.priced.demand.clone(),
            idempotency: self.idempotency.clone(),
            session: None,
            fingerprint,
        }
    }

    pub fn parts(&self) -> RequestParts<'_> {
        RequestParts { body: self.inspection(), ..self.head }
    }
}
