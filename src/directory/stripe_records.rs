//! Stripe's payments and subscriptions: merging their events, and their part in a restore.

use crate::protocol::backup::{Entry, stored_page};
use crate::protocol::command::Admin;
use crate::protocol::directory::Found;
use crate::protocol::payment::{Payment, PaymentTotals};
use crate::protocol::subscription::{Subscription, SubscriptionState};
use crate::storage::records::Records;
use crate::storage::store::{Stored, from_json};
use serde::{Serialize, de::DeserializeOwned};

pub const PAYMENTS: &str = "payment/";
pub const SUBSCRIPTIONS: &str = "subscription/";
/// Each costs the edge a call to an account, and one request may make only so many.
const REPLAY_PAGE: usize = 100;

/// Gives the record as `change` leaves it.
pub fn update<T>(records: &mut Records, key: String, change: impl FnOnce(&T) -> T) -> Stored<T>
where
    T: Default + PartialEq + Serialize + DeserializeOwned,
{
    let known: T = records.get(&key)?.unwrap_or_default();
    let changed = change(&known);
    if changed != known {
        records.put(key, &changed, None);
    }
    Ok(changed)
}

/// Merges an exported record with the events that have come here, and gives the updates for accounts if the export
/// lacks any of those. `None` if it is neither a payment nor a subscription.
pub fn restore(records: &mut Records, Entry(key, text, _): &Entry) -> Stored<Option<Vec<(String, Admin)>>> {
    let text = text.as_deref().unwrap_or_default();
    if let Some((id, exported)) = key.strip_prefix(PAYMENTS).zip(serde_json::from_str::<Payment>(text).ok()) {
        let payment = update(records, key.clone(), |known: &Payment| known.restored(&exported))?;
        return Ok(Some(if payment.revision > exported.revision { of_payment(id, &payment) } else { Vec::new() }));
    }
    let exported = key.strip_prefix(SUBSCRIPTIONS).zip(serde_json::from_str::<Subscription>(text).ok());
    let Some((id, exported)) = exported else { return Ok(None) };
    let merged = update(records, key.clone(), |known: &Subscription| known.restored(&exported))?;
    Ok(Some(if merged.revision > exported.revision { of_subscription(id, &merged) } else { Vec::new() }))
}

/// A page of what accounts are to know.
pub fn replay(records: &Records, from: &str) -> Stored<Found> {
    let (entries, next) = stored_page(records, from.max(PAYMENTS), REPLAY_PAGE, |_| true)?;
    let mut updates = Vec::new();
    for Entry(key, text, _) in &entries {
        let text = text.as_deref().unwrap_or_default();
        if let Some(id) = key.strip_prefix(PAYMENTS) {
            updates.extend(of_payment(id, &from_json(key, text)?));
        } else if let Some(id) = key.strip_prefix(SUBSCRIPTIONS) {
            updates.extend(of_subscription(id, &from_json(key, text)?));
        }
    }
    Ok(Found { updates, next, ..Found::default() })
}

fn of_payment(id: &str, payment: &Payment) -> Vec<(String, Admin)> {
    let replayed = |totals| Admin::SyncPayment(PaymentTotals { is_replay: true, ..totals });
    payment.totals(id).into_iter().map(|(account, totals)| (account, replayed(totals))).collect()
}

fn of_subscription(id: &str, subscription: &Subscription) -> Vec<(String, Admin)> {
    let replayed = |state| Admin::SyncSubscription(SubscriptionState { is_replay: true, ..state });
    subscription.states(id).into_iter().map(|(account, state)| (account, replayed(state))).collect()
}
