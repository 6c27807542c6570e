//! Reads what a Stripe event says of a subscription.

use super::fields::{id_at, is_id, list_at, text_at, time_at};
use super::invoice;
use super::receipt::Reason;
use super::subscription::AVERAGE_MONTH;
use crate::base::units::Millis;
use crate::policy::stripe::Stripe;
use crate::protocol::subscription::{Before, Period, Snapshot, Status, Subscription};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value as Json;

/// Stripe's own bound on a subscription's items.
const MAX_ITEMS: usize = 20;

/// An account's id in the letters that a Payment Link's `client_reference_id` allows. No id starts with `_`.
pub fn billing_reference(account: &str) -> String {
    let fits = account.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if fits { account.into() } else { ["_", &BASE64_URL_SAFE_NO_PAD.encode(account)].concat() }
}

/// The account that a Checkout session names.
pub fn checkout_account(session: &Json, settings: Stripe) -> Result<String, Reason> {
    if let Some(account) = text_at(session, "/metadata/weir_account") {
        return Ok(account.into());
    }
    let reference = text_at(session, "/client_reference_id").ok_or(Reason::NoAccountNamed)?;
    if settings.require_metadata {
        return Err(Reason::MetadataRequired);
    }
    let bytes = reference.strip_prefix('_').and_then(|encoded| BASE64_URL_SAFE_NO_PAD.decode(encoded).ok());
    Ok(bytes.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_else(|| reference.into()))
}

/// The subscription's id and the news, or why weir has no use for them. `None` for an event of another kind.
pub fn read(event: &Json, settings: Stripe) -> Option<Result<(String, Subscription), Reason>> {
    let object = event.pointer("/data/object")?;
    let (id, news) = match text_at(event, "/type")? {
        "checkout.session.completed" | "checkout.session.async_payment_succeeded" => {
            (Some(id_at(object, "/subscription")?), of_session(object, settings))
        }
        "invoice.paid" | "invoice.payment_succeeded" => {
            let id = id_at(object, "/parent/subscription_details/subscription");
            (id.or_else(|| id_at(object, "/subscription")), Ok(invoice::read(event, object)))
        }
        kind => {
            let change = kind.strip_prefix("customer.subscription.")?;
            (id_at(object, "/id"), Ok(of_subscription(event, object, change)))
        }
    };
    Some(id.ok_or(Reason::NoSubscription).and_then(|id| Ok((id, news?))))
}

fn of_session(session: &Json, settings: Stripe) -> Result<Subscription, Reason> {
    let account = checkout_account(session, settings)?;
    if !is_id(&account) {
        return Err(Reason::NoAccountNamed);
    }
    Ok(Subscription { checkout: Some(account.clone()), accounts: [account].into(), ..Subscription::default() })
}

fn of_subscription(event: &Json, object: &Json, change: &str) -> Subscription {
    let previous = event.pointer("/data/previous_attributes").unwrap_or(&Json::Null);
    let items = || list_at(object, "/items/data").take(MAX_ITEMS);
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
        is_invoiced: is_invoiced(object),
        period: items().chain([object]).filter_map(current_period).min_by_key(|period| period.end),
        interval: items().filter_map(interval_of).min(),
    };
    let mut news = Subscription::default();
    let named = |item| Some((id_at(item, "/price")?, id_at(item, "/price/lookup_key")?));
    news.lookup_keys.extend(items().filter_map(named));
    news.accounts.extend(snapshot.account.clone());
    news.snapshots.insert(snapshot);
    news
}

fn is_invoiced(subscription: &Json) -> bool {
    let has_invoice = id_at(subscription, "/latest_invoice").is_some()
        || text_at(subscription, "/collection_method") == Some("send_invoice");
    has_invoice && text_at(subscription, "/latest_invoice/status") != Some("paid")
}

/// The subscription has it in the API before 2025-03-31, and each item since.
fn current_period(owner: &Json) -> Option<Period> {
    Some(Period { start: time_at(owner, "/current_period_start")?, end: time_at(owner, "/current_period_end")? })
}

fn interval_of(item: &Json) -> Option<Millis> {
    let unit = match text_at(item, "/price/recurring/interval")? {
        "day" => Millis::DAY,
        "week" => Millis::DAY.times(7),
        "year" => AVERAGE_MONTH.times(12),
        _ => AVERAGE_MONTH,
    };
    Some(unit.times(item.pointer("/price/recurring/interval_count").and_then(Json::as_u64).unwrap_or(1)))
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
