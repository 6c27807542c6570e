//! Reads what a Stripe event says of a subscription.

use crate::base::units::Millis;
use crate::policy::stripe::Stripe;
use crate::protocol::subscription::{Before, Period, Snapshot, Status, Subscription};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value as Json;

/// Stripe's own bound on a subscription's items.
const MAX_ITEMS: usize = 20;
/// The year 5138.
const MAX_SECONDS: u64 = 100_000_000_000;

/// An account's id in the letters that a Payment Link's `client_reference_id` allows. No id starts with `_`.
pub fn billing_reference(account: &str) -> String {
    let fits = account.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if fits { account.into() } else { ["_", &BASE64_URL_SAFE_NO_PAD.encode(account)].concat() }
}

/// The account that a Checkout session names.
pub fn checkout_account(session: &Json, settings: Stripe) -> Option<String> {
    let stated = |path| session.pointer(path).and_then(Json::as_str).filter(|text| !text.is_empty());
    stated("/metadata/weir_account").map(Into::into).or_else(|| {
        let reference = stated("/client_reference_id").filter(|_| !settings.require_metadata)?;
        let bytes = reference.strip_prefix('_').and_then(|encoded| BASE64_URL_SAFE_NO_PAD.decode(encoded).ok());
        Some(bytes.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_else(|| reference.into()))
    })
}

/// The subscription's id, and the news. `None` for an event of another kind.
pub fn read(event: &Json, settings: Stripe) -> Option<(String, Subscription)> {
    let kind = event.get("type")?.as_str()?;
    let object = event.pointer("/data/object")?;
    match kind {
        "checkout.session.completed" | "checkout.session.async_payment_succeeded" => {
            let account = checkout_account(object, settings).filter(|account| is_short(account))?;
            let mut news = Subscription { checkout: Some(account.clone()), ..Subscription::default() };
            news.accounts.insert(account);
            Some((id_at(object, "/subscription")?, news))
        }
        "invoice.paid" | "invoice.payment_succeeded" => {
            let id = id_at(object, "/parent/subscription_details/subscription");
            Some((id.or_else(|| id_at(object, "/subscription"))?, of_invoice(object)))
        }
        _ => {
            let change = kind.strip_prefix("customer.subscription.")?;
            Some((id_at(object, "/id")?, of_subscription(event, object, change)))
        }
    }
}

fn of_subscription(event: &Json, object: &Json, change: &str) -> Subscription {
    let previous = event.pointer("/data/previous_attributes").unwrap_or(&Json::Null);
    let snapshot = Snapshot {
        at: time_at(event, "/created").unwrap_or_default(),
        is_update: change != "created",
        status: if change == "deleted" { Status::Ended } else { status_of(object).unwrap_or(Status::Stopped) },
        prices: price_ids(object),
        is_paused: is_paused(object).unwrap_or(false),
        anchor: time_at(object, "/billing_cycle_anchor"),
        started: time_at(object, "/start_date").or_else(|| time_at(object, "/created")),
        account: id_at(object, "/metadata/weir_account"),
        before: Before {
            status: status_of(previous),
            prices: Some(price_ids(previous)).filter(|prices| !prices.is_empty()),
            is_paused: is_paused(previous),
        },
    };
    let mut news = Subscription::default();
    let named = |item| Some((id_at(item, "/price")?, id_at(item, "/price/lookup_key")?));
    news.lookup_keys.extend(list_at(object, "/items/data").take(MAX_ITEMS).filter_map(named));
    news.accounts.extend(snapshot.account.clone());
    news.snapshots.insert(snapshot);
    news
}

fn of_invoice(invoice: &Json) -> Subscription {
    let mut news = Subscription::default();
    for line in list_at(invoice, "/lines/data") {
        let Some((start, end)) = time_at(line, "/period/start").zip(time_at(line, "/period/end")) else { continue };
        let flags =
            ["/proration", "/parent/subscription_item_details/proration", "/parent/invoice_item_details/proration"];
        if flags.iter().any(|path| line.pointer(path) == Some(&Json::Bool(true))) {
            news.paid_change = news.paid_change.max(start);
        } else if start < end && line.get("amount").and_then(Json::as_i64).is_none_or(|amount| amount >= 0) {
            news.paid.insert(Period { start, end });
        }
    }
    news
}

fn status_of(subscription: &Json) -> Option<Status> {
    Some(match subscription.get("status")?.as_str()? {
        "incomplete" => Status::Incomplete,
        "trialing" => Status::Trialing,
        "past_due" => Status::PastDue,
        "active" => Status::Active,
        "canceled" | "incomplete_expired" => Status::Ended,
        _ => Status::Stopped,
    })
}

fn is_paused(subscription: &Json) -> Option<bool> {
    subscription.get("pause_collection").map(|pause| !pause.is_null())
}

fn price_ids(subscription: &Json) -> Vec<String> {
    list_at(subscription, "/items/data").take(MAX_ITEMS).filter_map(|item| id_at(item, "/price")).collect()
}

fn list_at<'a>(object: &'a Json, path: &str) -> std::slice::Iter<'a, Json> {
    object.pointer(path).and_then(Json::as_array).map(|list| list.iter()).unwrap_or_default()
}

fn is_short(text: &str) -> bool {
    (1..=255).contains(&text.len()) && !text.contains(char::is_control)
}

/// An id, or that of an object that stands in its place.
fn id_at(object: &Json, path: &str) -> Option<String> {
    let value = object.pointer(path)?;
    value.get("id").unwrap_or(value).as_str().filter(|id| is_short(id)).map(Into::into)
}

fn time_at(object: &Json, path: &str) -> Option<Millis> {
    object.pointer(path)?.as_u64().filter(|seconds| *seconds < MAX_SECONDS).map(Millis::seconds)
}
