//! Reads what a paid invoice has paid for.

use super::fields::{list_at, text_at, time_at};
use crate::protocol::subscription::{Period, Subscription};
use serde_json::Value as Json;

/// Where a line says whether it is a proration: in the API before 2025-03-31, and in its two places since.
const LINE_DETAILS: [&str; 3] = ["", "/parent/subscription_item_details", "/parent/invoice_item_details"];
/// An invoice with one of these `billing_reason`s has no line for a new period of the subscription.
const WITHIN_A_PERIOD: [&str; 3] = ["manual", "subscription_threshold", "automatic_pending_invoice_item_invoice"];

pub fn read(event: &Json, invoice: &Json) -> Subscription {
    let mut news = Subscription::default();
    list_at(invoice, "/lines/data").for_each(|line| add_line(&mut news, line));
    // An event has only the first lines, and the subscription's own come after those of prorations and one-off items.
    let is_truncated = invoice.pointer("/lines/has_more") == Some(&Json::Bool(true));
    // An invoice's own period looks back: it ends where the period that it charges for begins.
    let times = [time_at(invoice, "/period_end"), time_at(invoice, "/created").or_else(|| time_at(event, "/created"))];
    if let Some(issued) = times.into_iter().flatten().min().filter(|_| is_truncated) {
        news.paid_change = news.paid_change.max(issued);
        if text_at(invoice, "/billing_reason").is_none_or(|reason| !WITHIN_A_PERIOD.contains(&reason)) {
            news.truncated_invoices.insert(issued);
        }
    }
    news
}

fn add_line(news: &mut Subscription, line: &Json) {
    let Some((start, end)) = time_at(line, "/period/start").zip(time_at(line, "/period/end")) else { return };
    let details = || LINE_DETAILS.iter().filter_map(|path| line.pointer(path));
    let is_proration = details().any(|it| it.get("proration") == Some(&Json::Bool(true)));
    // The credit for unused time is 0 if that time was free.
    let is_credit = line.get("amount").and_then(Json::as_i64).is_some_and(|amount| amount < 0)
        || details().any(|it| it.pointer("/proration_details/credited_items").is_some_and(Json::is_object));
    if is_proration {
        news.paid_change = news.paid_change.max(start);
    }
    if start < end && !is_credit {
        if is_proration { &mut news.prorated } else { &mut news.paid }.insert(Period { start, end });
    }
}
