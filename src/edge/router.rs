//! Finds what a request is for, has that served, and finishes the response.

use super::auth::{self, imported};
use super::config::Config;
use super::endpoints::{admin, public, sessions};
use super::http::cors::{self, Audience};
use super::http::request::Request;
use super::http::response::{Handled, Lookup, Rejection, Response};
use super::http::{envelope, rate_headers};
use super::throttle::Purpose;
use super::{body, proxy};
use crate::base::boxed::boxed;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::host;
use crate::host::io::{Client, JsResponse};
use crate::policy::endpoints::Endpoint;
use crate::policy::path;
use crate::policy::route::{DEFAULT_MAX_BODY, Match, Route};
use crate::policy::sessions::SESSIONS_ROUTE;
use crate::protocol::verdict::Reply;
use js_sys::Promise;
use std::rc::Rc;
use wasm_bindgen::prelude::*;

enum Target<'a> {
    /// These two with the path after their base.
    Admin(&'a str),
    Public(Endpoint, &'a str),
    Preflight,
    Sessions(sessions::SessionPath<'a>),
    /// With the canonical path.
    Route(&'a Route, &'a str),
    OtherMethods(Vec<&'a str>),
    /// A WebSocket, at a path that only routes serve.
    PlainHttp,
    Nothing,
}

/// `head` is the method and the URL, each on a line, then the headers.
#[wasm_bindgen]
pub fn serve(client: Client, head: String, env: worker::Env) -> Promise {
    host::spawn(async move {
        let response = match Config::of(env) {
            Ok(config) => respond(Rc::new(Request::new(config, client, &head))).await,
            Err(cause) => envelope::internal_error(&cause),
        };
        Ok(response.into())
    })
}

async fn respond(request: Rc<Request>) -> JsResponse {
    let path = request.config.policy.canonical_path(&request.method, &request.path);
    let target = Target::of(&request, path.as_deref());
    if let Some(name) = target.name() {
        request.log.route(name);
    }
    let mut response = match target.serve(&request).await {
        Ok(response) => response,
        Err(rejection) => boxed(reject(&request, &target, *rejection)).await,
    };
    request.log.status(response.status);
    response.headers.add("x-request-id", &request.id);
    if let Some(quota_status) = &response.quota_status {
        request.log.quota_status(quota_status);
        rate_headers::add(&mut response.headers, &request.config.policy, quota_status, request.started);
    }
    cors::add(&mut response.headers, &request, target.audience());
    response.into_js()
}

async fn reject(request: &Rc<Request>, target: &Target<'_>, mut rejection: Rejection) -> Response {
    body::discard(request, target.max_body()).await;
    if let Lookup::Pending { model } = &rejection.quota_status
        && target.takes_keys()
        && let Ok(caller) = auth::identify_on(request, target.limited_by().unwrap_or_default().0).await
    {
        let peek = auth::peek(&caller, target.limited_by(), model, Some(&rejection.refusal));
        match auth::inquire(request, &caller, Purpose::Inquiry, &peek).await {
            Ok(answer) => {
                // A revoked key is told so before any complaint about its body.
                let is_about_path = matches!(rejection.refusal.code, Code::NotFound | Code::MethodNotAllowed);
                if let (Reply::Refused(bad_key), false) = (answer.reply, is_about_path) {
                    rejection.refusal = bad_key;
                }
                rejection.quota_status = Lookup::Done(answer.quota_status.map(Rc::new));
            }
            Err(throttled) if throttled.refusal.code == Code::RateLimitExceeded => rejection = *throttled,
            Err(_) => {}
        }
    }
    if rejection.refusal.code == Code::InvalidApiKey {
        imported::doubt_owner(request);
    }
    request.log.refused(&rejection.refusal);
    envelope::wrap(request, rejection)
}

impl<'a> Target<'a> {
    fn of(request: &'a Request, path: Option<&'a str>) -> Self {
        let policy = &request.config.policy;
        // Account ids may hold what a canonical path cannot, and no admin path is ever forwarded.
        let admin_base = policy.endpoints.path(Endpoint::Admin);
        if let Some(rest) = admin_base.and_then(|base| path::under_raw(&request.path, base)) {
            return Self::Admin(rest);
        }
        let Some(path) = path else { return Self::Nothing };
        if let Some((endpoint, rest)) = policy.endpoints.find(path) {
            return Self::Public(endpoint, rest);
        }
        if cors::is_preflight(request) {
            return Self::Preflight;
        }
        let route = policy.route(&request.method, path);
        match (sessions::SessionPath::of(request, path, &route), route) {
            (Some(target), _) => Self::Sessions(target),
            (None, Match::Route(_) | Match::OtherMethods(_)) if request.is_upgrade() => Self::PlainHttp,
            (None, Match::Route(route)) => Self::Route(route, path),
            (None, Match::OtherMethods(allowed)) => Self::OtherMethods(allowed),
            (None, Match::None) => Self::Nothing,
        }
    }

    /// All but the commonest are boxed, so that they do not add to the size of every request's task.
    async fn serve(&self, request: &Rc<Request>) -> Handled {
        match self {
            Self::Route(route, path) => proxy::serve(request, route, path).await,
            Self::Admin(rest) => boxed(admin::serve(request, rest)).await,
            Self::Public(endpoint, rest) => boxed(public::serve(request, *endpoint, rest)).await,
            Self::Sessions(target) => boxed(sessions::serve(request, target)).await,
            Self::Preflight => Ok(cors::preflight(request)),
            Self::OtherMethods(allowed) => Err(Rejection::wrong_method(allowed)),
            // Clients that prefer a WebSocket, as Codex does, go on over HTTP on this status.
            Self::PlainHttp => {
                Err(Refusal::new(Code::UpgradeRequired, "This path takes no WebSocket. Use plain HTTP.").into())
            }
            Self::Nothing => Err(Refusal::no_path().into()),
        }
    }

    /// Its `route` in the log.
    fn name(&self) -> Option<&str> {
        match self {
            Self::Admin(_) => Some(Endpoint::Admin.name()),
            Self::Public(endpoint, _) => Some(endpoint.name()),
            _ => self.limited_by().map(|(name, _)| name),
        }
    }

    /// The route's name and its limits.
    fn limited_by(&self) -> Option<(&str, &[String])> {
        match self {
            Self::Route(route, _) => Some((&route.name, &route.limits)),
            Self::Sessions(target) => Some((SESSIONS_ROUTE, &target.rules.limits)),
            _ => None,
        }
    }

    fn takes_keys(&self) -> bool {
        !matches!(self, Self::Admin(_) | Self::Public(Endpoint::Stripe, _))
    }

    fn audience(&self) -> Audience {
        match self {
            Self::Admin(_) => Audience::SameOrigin,
            Self::Public(Endpoint::Tiers | Endpoint::Pricing | Endpoint::Info | Endpoint::Health, _) => {
                Audience::Anyone
            }
            _ => Audience::Listed,
        }
    }

    fn max_body(&self) -> usize {
        if let Self::Route(route, _) = self { route.max_body } else { DEFAULT_MAX_BODY }
    }
}
