//! weir's own endpoints, other than the admin API.

use super::call::Call;
use super::cors::{self, Audience};
use super::headers::Headers;
use super::{Handled, keys, not_found, pages, peek, stripe};
use crate::account::command::Command;
use crate::policy::endpoints::Endpoint;
use crate::policy::json::{object, with};
use crate::policy::matrix;
use serde_json::{Value as Json, json};

pub async fn serve(call: &Call, endpoint: Endpoint, rest: &str) -> Handled {
    let policy = &call.config.policy;
    call.notes().log.route = Some(endpoint.name().into());
    if matches!(endpoint, Endpoint::Tiers | Endpoint::Pricing | Endpoint::Info | Endpoint::Health) {
        call.notes().audience = Audience::Anyone;
    }
    if cors::is_preflight(call) {
        return Ok(cors::preflight(call));
    }
    if endpoint != Endpoint::Stripe {
        call.expect_get()?;
    }
    let cached = |body: Json| {
        call.respond(200, Headers::json().with("cache-control", "public, max-age=300"), &body.to_string().into())
    };
    let body = match endpoint {
        Endpoint::Admin => return Err(not_found()),
        Endpoint::Stripe => return stripe::serve(call).await,
        Endpoint::LimitsPage => return pages::serve(call, endpoint, rest).ok_or_else(not_found),
        Endpoint::Tiers => return Ok(cached(matrix::tiers(policy))),
        Endpoint::Pricing => return Ok(cached(matrix::pricing(policy))),
        Endpoint::Health => json!({ "status": "ok" }),
        Endpoint::Info => {
            let caps = object(policy.caps.iter().map(|cap| (cap.name.clone(), cap.max.into())));
            json!({ "object": "info", "name": "weir", "version": env!("CARGO_PKG_VERSION"), "limits": caps })
        }
        Endpoint::AuthLimits => {
            let caller = keys::identify(call).await?;
            let report = caller.link(call).data(&Command::Limits { caller: caller.hash.clone() }).await?;
            with(report, json!({ "account": caller.account }))
        }
    };
    peek(call, None).await;
    Ok(call.json(200, &body))
}
