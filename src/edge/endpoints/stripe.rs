//! Stripe's webhook: purchases, refunds, chargebacks and subscriptions.

use crate::base::code::Code;
use crate::base::json::{read_tree, without_nulls};
use crate::base::refusal::Refusal;
use crate::base::text::shorten;
use crate::edge::body::{Body, upload::Sender};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Rejection, Response};
use crate::stripe::receipt::Receipt;
use crate::stripe::signature::verify;
use crate::stripe::webhook;
use serde_json::{Value as Json, json};
use std::rc::Rc;

const MAX_EVENT: usize = 1 << 20;

pub async fn serve(request: &Rc<Request>) -> Handled {
    if request.config.stripe_secrets.is_empty() {
        return Err(
            Refusal::new(Code::NotFound, "The Stripe webhook is off, since WEIR_STRIPE_SECRET is not set.").into()
        );
    }
    if request.method != "POST" {
        return Err(Rejection::wrong_method(&["POST"]));
    }
    let body = Body::read(request, Sender::Webhook, MAX_EVENT).await?.to_vec();
    let signature = request.headers.get("stripe-signature").unwrap_or_default();
    verify(&request.config.stripe_secrets, signature, &body, request.started)?;
    let event = str::from_utf8(&body).ok().and_then(read_tree);
    let event = event.ok_or_else(|| Refusal::new(Code::InvalidJson, "The event is not JSON."))?;

    let (is_used, reason) = match webhook::receive(request, &request.config.policy, &event).await? {
        Receipt::Used => (true, None),
        Receipt::Kept(reason) => (true, Some(reason.message())),
        Receipt::Unused(reason) => (false, Some(reason.message())),
    };
    if let Some(reason) = reason {
        let [kind, id] = ["type", "id"].map(|name| shorten(event.get(name).and_then(Json::as_str).unwrap_or_default()));
        request.log.note(format!("{kind} {id}: {reason}"));
    }
    Ok(Response::json(200, &without_nulls(json!({ "received": true, "used": is_used, "reason": reason }))))
}
