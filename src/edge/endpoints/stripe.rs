//! Stripe's webhook: purchases, refunds, chargebacks and subscriptions.

use super::admin::account_call::{ask, check_exists};
use super::stripe_subscriptions;
use crate::base::code::Code;
use crate::base::json::read_tree;
use crate::base::refusal::Refusal;
use crate::base::text::shorten;
use crate::base::units::{Micros, Millis};
use crate::edge::body::{Body, upload::Sender};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Rejection, Response};
use crate::edge::rpc::{AccountStub, DirectoryStub};
use crate::policy::stripe::Stripe;
use crate::protocol::command::Admin;
use crate::protocol::directory::Query;
use crate::protocol::payment::{Dispute, FailedRefund, Payment, RunningTotal};
use crate::stripe::subscription_event::{self, checkout_account};
use hmac::{Hmac, Mac};
use serde_json::{Value as Json, json};
use sha2::Sha256;
use std::rc::Rc;
use subtle::ConstantTimeEq;

const MAX_EVENT: usize = 1 << 20;
const TOLERANCE: Millis = Millis::seconds(300);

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

    let is_used = request.config.policy.stripe.takes(&event) && apply(request, &event).await?;
    Ok(Response::json(200, &json!({ "received": true, "used": is_used })))
}

/// False for an event that is not weir's.
async fn apply(request: &Rc<Request>, event: &Json) -> Result<bool, Refusal> {
    let policy = &request.config.policy;
    let sells_plans = policy.plans().any(|plan| !plan.stripe_prices.is_empty());
    if let Some((id, news)) = subscription_event::read(event, policy.stripe).filter(|_| sells_plans) {
        return stripe_subscriptions::apply(request, &id, news).await;
    }
    let Some((id, news)) = read_event(event, policy.stripe)? else { return Ok(false) };
    if let Some((account, _)) = &news.purchase {
        // An error makes Stripe send the event again, so the payment is credited once the account exists.
        check_exists(request, account).await?;
    }
    let merge = Query::MergePayment { id: id.clone(), news: news.clone() };
    let payment = DirectoryStub::of(request, &id).ask(&merge).await?.payment;
    if payment.merged(&news) != payment {
        // For a few minutes after a deploy, the directory may be of a release that drops part of the news.
        return Err(Refusal::new(Code::LimiterUnavailable, "weir is being upgraded. Send the event again."));
    }
    if let Some((account, totals)) = payment.totals(&id) {
        request.log.account(&account);
        match ask(&AccountStub::new(request, &account), Admin::SyncPayment(totals)).await {
            // A deleted account has nothing to give back.
            Err(refusal) if refusal.code == Refusal::no_account().code && news.purchase.is_none() => {}
            synced => _ = synced?,
        }
    }
    Ok(true)
}

fn verify(secrets: &[String], header: &str, body: &[u8], now: Millis) -> Result<(), Refusal> {
    let fields = || header.split(',').filter_map(|field| field.trim().split_once('='));
    let time = fields().find(|(name, _)| *name == "t").map_or("", |(_, time)| time);
    let macs = secrets.iter().filter_map(|secret| Hmac::<Sha256>::new_from_slice(secret.as_bytes()).ok());
    let mut expected = macs
        .map(|mac| hex::encode(mac.chain_update(time).chain_update(".").chain_update(body).finalize().into_bytes()));
    let is_sent =
        |own: String| fields().any(|(name, sent)| name == "v1" && own.as_bytes().ct_eq(sent.as_bytes()).into());
    let cause = match time.parse().map(Millis::seconds) {
        Err(_) => "is missing, or has no time",
        Ok(_) if !expected.any(is_sent) => "does not match the body and the secret",
        Ok(time) if now - time > TOLERANCE => "is more than five minutes old",
        Ok(_) => return Ok(()),
    };
    Err(Refusal::new(Code::InvalidSignature, format!("The Stripe-Signature header {cause}.")))
}

/// The payment that an event is about, and what it says of it. `None` for an event that is not weir's.
fn read_event(event: &Json, settings: Stripe) -> Result<Option<(String, Payment)>, Refusal> {
    let at = event.get("created").and_then(Json::as_u64).unwrap_or(0);
    let object = event.pointer("/data/object").unwrap_or(&Json::Null);
    let text = |path: &str| object.pointer(path).and_then(Json::as_str).filter(|text| !text.is_empty());
    let amount = |path: &str| object.pointer(path).and_then(Json::as_u64).unwrap_or(0);
    let intent = text("/payment_intent").or_else(|| text("/payment_intent/id"));
    let kind = event.get("type").and_then(Json::as_str).unwrap_or_default();
    let purchase =
        |account: &str, face, paid| Payment { purchase: Some((account.into(), face)), paid, ..Payment::default() };

    let (id, news) = match kind {
        "checkout.session.completed" | "checkout.session.async_payment_succeeded" => {
            let is_unpaid = kind.ends_with("completed") && text("/payment_status") == Some("unpaid");
            let account = checkout_account(object, settings);
            let Some(account) = account.filter(|_| text("/mode") == Some("payment") && !is_unpaid) else {
                return Ok(None);
            };
            let face = stated_face(object)?.map_or_else(|| subtotal(object), Ok)?;
            let total = object.get("amount_total").and_then(Json::as_u64);
            let is_free = total == Some(0) || text("/payment_status") == Some("no_payment_required");
            (intent.or_else(|| text("/id")), Payment { is_free, ..purchase(&account, face, total.unwrap_or(0)) })
        }
        "payment_intent.succeeded" => {
            let Some(account) = text("/metadata/weir_account") else { return Ok(None) };
            let Some(face) = stated_face(object)? else { return Ok(None) };
            (text("/id"), purchase(account, face, amount("/amount_received").max(amount("/amount"))))
        }
        "charge.refunded" => {
            let refunded = amount("/amount_refunded");
            let latest_refunded = RunningTotal { at, amount: refunded };
            (intent, Payment { captured: amount("/amount_captured"), refunded, latest_refunded, ..Payment::default() })
        }
        "refund.failed" | "refund.updated" | "charge.refund.updated" => {
            if kind != "refund.failed" && !matches!(text("/status"), Some("failed" | "canceled")) {
                return Ok(None);
            }
            let refund = FailedRefund { failed_at: at, created_at: amount("/created"), amount: amount("/amount") };
            let mut news = Payment::default();
            news.failed_refunds.insert(shorten(text("/id").unwrap_or_default()), refund);
            (intent, news)
        }
        "charge.dispute.funds_withdrawn" | "charge.dispute.funds_reinstated" => {
            let dispute = Dispute { amount: amount("/amount"), reinstated: kind.ends_with("reinstated") };
            let mut news = Payment::default();
            news.disputes.insert(shorten(text("/id").unwrap_or_default()), dispute);
            (intent, news)
        }
        _ => return Ok(None),
    };
    match id {
        Some(id) if id.len() <= 255 && !id.contains(char::is_control) => Ok(Some((id.into(), news))),
        None if news.purchase.is_none() => Ok(None),
        _ => Err(mismatch("id", "must be the id of a payment")),
    }
}

fn stated_face(object: &Json) -> Result<Option<Micros>, Refusal> {
    let Some(stated) = object.pointer("/metadata/weir_credits_usd").filter(|value| !value.is_null()) else {
        return Ok(None);
    };
    let usd = stated.as_f64().or_else(|| stated.as_str()?.trim().parse().ok());
    let face = usd.and_then(Micros::from_usd);
    face.map(Some)
        .ok_or_else(|| mismatch("metadata.weir_credits_usd", "must be a number of US dollars from 0 to 10000000"))
}

fn subtotal(session: &Json) -> Result<Micros, Refusal> {
    let currency = session.get("currency").and_then(Json::as_str).unwrap_or_default();
    if !currency.eq_ignore_ascii_case("usd") {
        let cause = format!("is \"{}\", not usd, so the session needs metadata.weir_credits_usd", shorten(currency));
        return Err(mismatch("currency", &cause));
    }
    let cents = session.get("amount_subtotal").and_then(Json::as_u64);
    let face = cents.and_then(|cents| Micros::from_usd(cents as f64 / 100.0));
    face.ok_or_else(|| mismatch("amount_subtotal", "must be a number of cents from 0 to 1000000000"))
}

fn mismatch(param: &str, cause: &str) -> Refusal {
    Refusal::new(Code::SchemaMismatch, format!("{param}: {cause}.")).param(param)
}
