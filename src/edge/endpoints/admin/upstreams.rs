//! The upstreams' load, and the state of their credentials.

use crate::base::code::Code;
use crate::base::json::with;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Response, expect_get};
use crate::host;
use crate::policy::upstream::ORIGIN;
use crate::protocol::upstream::{UpstreamCommand, UpstreamReply};
use crate::request::destination::Destination;
use crate::request::world::{Rpc, World};
use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};
use std::rc::Rc;

pub async fn list(request: &Rc<Request>) -> Handled {
    expect_get(request)?;
    Ok(Response::json(200, &json!({ "object": "list", "data": reports(request).await?, "next_cursor": null })))
}

pub async fn read(request: &Rc<Request>, name: &str) -> Handled {
    expect_get(request)?;
    let unknown = || Refusal::new(Code::NotFound, "The policy has no such upstream.");
    Ok(Response::json(200, &report(request, request.config.destination(name).ok_or_else(unknown)?).await?))
}

/// The origin is left out where nothing can reach it.
pub async fn reports(request: &Rc<Request>) -> Result<Vec<Json>, Refusal> {
    let config = &request.config;
    let is_used = |it: &&Rc<Destination>| it.upstream.name != ORIGIN || config.policy.uses_origin() && it.url.is_some();
    try_join_all(config.destinations.iter().filter(is_used).map(|destination| report(request, destination))).await
}

async fn report(request: &Rc<Request>, destination: &Destination) -> Result<Json, Refusal> {
    let upstream = &destination.upstream;
    let mut report = if upstream.has_actor() {
        let unset = destination.unset().map(Into::into).collect();
        let command =
            UpstreamCommand::Report { upstream: upstream.name.clone(), capacity: upstream.capacity.clone(), unset };
        let UpstreamReply::Data(report) = request.ask(&upstream.name, &command).await? else {
            return Err(Refusal::unavailable());
        };
        report
    } else {
        local_report(request, destination)
    };
    let credentials = report.get_mut("credentials").and_then(Json::as_array_mut).into_iter().flatten();
    for credential in credentials {
        if destination.unset().any(|name| credential.get("name").is_some_and(|own| own == name)) {
            *credential = with(credential.take(), json!({ "state": "unset" }));
        }
    }
    Ok(with(report, json!({ "has_actor": upstream.has_actor() })))
}

/// Without an actor, only this isolate's own view of the credentials is known.
fn local_report(request: &Rc<Request>, destination: &Destination) -> Json {
    let name = &destination.upstream.name;
    let credentials = destination.credentials.iter().map(|credential| {
        let (state, wait) = request
            .isolate()
            .health(name, |health| health.state(&credential.name, destination.upstream.third_party, host::now()));
        let retry_after = wait.map(Millis::ceil_seconds);
        json!({ "name": credential.name, "state": state, "retry_after": retry_after, "active": null, "limits": {} })
    });
    json!({
        "object": "upstream",
        "name": name,
        "slots": null,
        "active": null,
        "queued": null,
        "queue": null,
        "limits": {},
        "credentials": credentials.collect::<Json>(),
        "accounts": [],
    })
}
