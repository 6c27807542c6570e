//! Reads what a Stripe event says of a payment.

use super::fields::{is_id, text_at};
use super::receipt::Reason;
use super::subscription_event::checkout_account;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::text::shorten;
use crate::base::units::Micros;
use crate::policy::stripe::Stripe;
use crate::protocol::payment::{Dispute, FailedRefund, Payment, RunningTotal};
use serde_json::Value as Json;

/// The payment's id and the news, or why weir has no use for the event. A purchase that cannot be read is refused.
pub fn read(event: &Json, settings: Stripe) -> Result<Result<(String, Payment), Reason>, Refusal> {
    let at = event.get("created").and_then(Json::as_u64).unwrap_or(0);
    let object = event.pointer("/data/object").unwrap_or(&Json::Null);
    let text = |path: &str| text_at(object, path);
    let amount = |path: &str| object.pointer(path).and_then(Json::as_u64).unwrap_or(0);
    let intent = text("/payment_intent").or_else(|| text("/payment_intent/id"));
    let kind = event.get("type").and_then(Json::as_str).unwrap_or_default();
    let purchase =
        |account: &str, face, paid| Payment { purchase: Some((account.into(), face)), paid, ..Payment::default() };

    let (id, news) = match kind {
        "checkout.session.completed" | "checkout.session.async_payment_succeeded" => {
            let is_unpaid = kind.ends_with("completed") && text("/payment_status") == Some("unpaid");
            let account = match checkout_account(object, settings) {
                _ if text("/mode") != Some("payment") => return Ok(Err(Reason::NotAPurchase)),
                Err(reason) => return Ok(Err(reason)),
                Ok(_) if is_unpaid => return Ok(Err(Reason::Unpaid)),
                Ok(account) => account,
            };
            let face = stated_face(object)?.map_or_else(|| subtotal(object), Ok)?;
            let total = object.get("amount_total").and_then(Json::as_u64);
            let is_free = total == Some(0) || text("/payment_status") == Some("no_payment_required");
            (intent.or_else(|| text("/id")), Payment { is_free, ..purchase(&account, face, total.unwrap_or(0)) })
        }
        "payment_intent.succeeded" => {
            let Some(account) = text("/metadata/weir_account") else { return Ok(Err(Reason::NoAccountInMetadata)) };
            let Some(face) = stated_face(object)? else { return Ok(Err(Reason::NoCreditsInMetadata)) };
            (text("/id"), purchase(account, face, amount("/amount_received").max(amount("/amount"))))
        }
        "charge.refunded" => {
            let refunded = amount("/amount_refunded");
            let latest_refunded = RunningTotal { at, amount: refunded };
            (intent, Payment { captured: amount("/amount_captured"), refunded, latest_refunded, ..Payment::default() })
        }
        "refund.failed" | "refund.updated" | "charge.refund.updated" => {
            if kind != "refund.failed" && !matches!(text("/status"), Some("failed" | "canceled")) {
                return Ok(Err(Reason::RefundStands));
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
        _ => return Ok(Err(Reason::OtherType)),
    };
    match id {
        Some(id) if is_id(id) => Ok(Ok((id.into(), news))),
        None if news.purchase.is_none() => Ok(Err(Reason::NoPaymentIntent)),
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
