//! weir's own endpoints, other than the admin API and sessions.

use super::{pages, stripe};
use crate::base::refusal::Refusal;
use crate::edge::auth;
use crate::edge::http::cors;
use crate::edge::http::headers::Headers;
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Response, expect_get, from_answer, with_quota_status};
use crate::edge::throttle::Purpose;
use crate::policy::endpoints::Endpoint;
use crate::policy::matrix;
use crate::protocol::command::Command;
use crate::stripe::subscription_event::billing_reference;
use serde_json::{Value as Json, json};
use std::rc::Rc;

pub async fn serve(request: &Rc<Request>, endpoint: Endpoint, rest: &str) -> Handled {
    let policy = &request.config.policy;
    if cors::is_preflight(request) {
        return Ok(cors::preflight(request));
    }
    if endpoint != Endpoint::Stripe {
        expect_get(request)?;
    }
    match endpoint {
        Endpoint::Admin => Err(Refusal::no_path().into()),
        Endpoint::Stripe => stripe::serve(request).await,
        Endpoint::LimitsPage => Ok(pages::serve(request, endpoint, rest).ok_or_else(Refusal::no_path)?),
        Endpoint::Tiers => Ok(cached(&matrix::tiers(policy))),
        Endpoint::Pricing => Ok(cached(&matrix::pricing(policy))),
        Endpoint::Health => for_any_caller(request, &json!({ "status": "ok" })).await,
        Endpoint::Info => {
            let caps: Json = policy.caps.iter().map(|cap| (cap.name.clone(), cap.max)).collect();
            let info =
                json!({ "object": "info", "name": "weir", "version": env!("CARGO_PKG_VERSION"), "limits": caps });
            for_any_caller(request, &info).await
        }
        Endpoint::AuthLimits => {
            let mut caller = auth::identify(request).await?;
            caller.name_user(request.parameter("user").as_deref());
            let limits = Command::Limits { caller: caller.principal.clone(), user: caller.user.clone() };
            let answer = auth::inquire(request, &caller, Purpose::Inquiry, &limits).await?;
            from_answer(answer, |report| {
                report.with(
                    &json!({ "account": caller.account, "billing_reference": billing_reference(&caller.account) }),
                )
            })
        }
    }
}

fn cached(body: &Json) -> Response {
    Response::new(200, Headers::json().with("cache-control", "public, max-age=300"), body.to_string())
}

/// It needs no key, but one that is sent gets its rate-limit headers.
async fn for_any_caller(request: &Rc<Request>, body: &Json) -> Handled {
    let look_up = async {
        let caller = auth::identify(request).await?;
        auth::inquire(request, &caller, Purpose::Inquiry, &auth::peek(&caller, None, "", None)).await
    };
    let quota_status = look_up.await.ok().and_then(|answer| answer.quota_status);
    with_quota_status(Ok(Response::json(200, body)), quota_status.map(Rc::new))
}
