//! Alerts that could not be sent at once, and a test alert.

use crate::base::code::Code;
use crate::base::json::with;
use crate::base::order;
use crate::base::refusal::Refusal;
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Rejection, Response, expect_get};
use crate::edge::rpc::DirectoryStub;
use crate::host;
use crate::protocol::alerts::delivery::Delivery;
use crate::protocol::directory::{Query, SHARDS};
use crate::webhook;
use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};
use std::rc::Rc;

/// The latest attempt first.
pub async fn list(request: &Rc<Request>) -> Handled {
    expect_get(request)?;
    let url = request.config.policy.alerts.as_ref().map(|alerts| &alerts.url);
    let shards: Vec<_> = (0..SHARDS).filter(|_| url.is_some()).map(|it| DirectoryStub::shard(request, it)).collect();
    let found = try_join_all(shards.iter().map(|shard| shard.ask(&Query::ListDeliveries))).await?;
    let mut deliveries: Vec<Delivery> = found.into_iter().flat_map(|found| found.deliveries).collect();
    order::sort_by_key(&mut deliveries, |delivery| std::cmp::Reverse(delivery.tried_at));
    let row = |Delivery { id, alert, progress, attempts, tried_at, error }| {
        let tried_at = tried_at.timestamp();
        with(alert, json!({ "id": id, "state": progress, "attempts": attempts, "tried_at": tried_at, "error": error }))
    };
    let data: Json = deliveries.into_iter().map(row).collect();
    Ok(Response::json(200, &json!({ "object": "list", "url": url, "data": data, "next_cursor": null })))
}

/// One attempt, whose result is the reply.
pub async fn test(request: &Rc<Request>) -> Handled {
    if request.method != "POST" {
        return Err(Rejection::wrong_method(&["POST"]));
    }
    let alerts = request.config.policy.alerts.as_ref();
    let alerts = alerts.ok_or_else(|| Refusal::new(Code::NotFound, "The policy has no [alerts]."))?;
    let id = format!("msg_{}", host::new_id(request.started));
    let body = webhook::body("test", request.started, json!({}));
    let error = webhook::send(&request.config.variables.0, &alerts.url, &id, &body).await.err();
    Ok(Response::json(200, &json!({ "object": "alert.test", "id": id, "delivered": error.is_none(), "error": error })))
}
