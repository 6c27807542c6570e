//! What cannot be found from a minted key: the list of accounts, the owners of imported keys, Stripe's payments
//! and subscriptions, and the alerts that could not be sent.
//! Its changes are rare, so they go straight to their records. One more object of the class keeps the overview.

mod listings;
mod overview;
mod stripe_records;
#[cfg(test)]
mod tests;

use crate::base::json::JsonText;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::protocol::alerts::delivery::Delivery;
use crate::protocol::backup::{Entry, PAGE, stored_page};
use crate::protocol::directory::{Found, Listing, Query};
use crate::protocol::machine::Machine;
use crate::protocol::payment::Payment;
use crate::protocol::principal::KeyHash;
use crate::protocol::subscription::Subscription;
use crate::storage::records::Records;
use crate::storage::store::{Commit, Store, Stored};
use listings::ACCOUNTS;
use std::rc::Rc;
use stripe_records::{PAYMENTS, SUBSCRIPTIONS, update};

const DELIVERIES: &str = "deliveries";
/// In each shard.
const MAX_DELIVERIES: usize = 25;

/// One shard.
pub struct Directory {
    policy: Rc<Policy>,
    records: Records,
}

impl Machine for Directory {
    type Command = Query;

    fn open(policy: Rc<Policy>, store: Rc<dyn Store>) -> Stored<Self> {
        Ok(Self { policy, records: Records::new(store, Millis::ZERO) })
    }

    fn apply(&mut self, query: &Query, now: Millis) -> Stored<Found> {
        let records = &mut self.records;
        records.now = now;
        let mut found = Found::default();
        match query {
            Query::PutAccount(listing) => records.put([ACCOUNTS, &listing.id].concat(), listing, None),
            Query::AddAccount(listing) => {
                let key = [ACCOUNTS, &listing.id].concat();
                if records.get::<Listing>(&key)?.is_none() {
                    records.put(key, listing, None);
                }
            }
            Query::FindAccount { id } => found.accounts.extend(records.get(&[ACCOUNTS, id].concat())?),
            Query::RemoveAccount { id } => records.delete([ACCOUNTS, id].concat()),
            Query::ListAccounts { prefix, from, limit, part } => {
                found = listings::find(records, prefix, part, from, *limit)?
            }
            Query::Export { from } => (found.records, found.next) = stored_page(records, from, PAGE, is_exported)?,
            Query::Restore(entries) => found = restore(records, entries)?,
            Query::Replay { from } => found = stripe_records::replay(records, from)?,
            Query::Report(reports) => {
                reports.iter().try_for_each(|report| overview::add(records, &self.policy, report))?
            }
            Query::Overview { from, to, step } => found.totals = Some(overview::between(records, *from, *to, *step)?),
            Query::Counters => found.totals = Some(overview::ever(records)?),
            Query::ClaimKey { hash, account, previous } => {
                found.owner = records.get(&key_record(hash))?;
                if found.owner == *previous {
                    records.put(key_record(hash), account, None);
                    found.owner = Some(account.clone());
                }
            }
            Query::FindKey { hash } => found.owner = records.get(&key_record(hash))?,
            Query::MergePayment { id, news } => {
                found.payment = update(records, [PAYMENTS, id].concat(), |known: &Payment| known.merged(news))?
            }
            Query::MergeSubscription { id, news } => {
                let key = [SUBSCRIPTIONS, id].concat();
                found.subscription = Some(update(records, key, |known: &Subscription| known.merged(news))?);
            }
            Query::NoteDelivery(delivery) => {
                let mut latest: Vec<Delivery> = records.get(DELIVERIES)?.unwrap_or_default();
                latest.retain(|other| other.id != delivery.id);
                latest.insert(0, delivery.clone());
                latest.truncate(MAX_DELIVERIES);
                records.put(DELIVERIES.into(), &latest, None);
            }
            Query::ListDeliveries => found.deliveries = records.get(DELIVERIES)?.unwrap_or_default(),
        }
        Ok(found)
    }

    fn has_changes(&mut self) -> bool {
        !self.records.pending.is_empty()
    }

    fn commit(&mut self) -> Commit {
        std::mem::take(&mut self.records.pending)
    }
}

fn key_record(hash: &KeyHash) -> String {
    ["key/", &hash.0].concat()
}

fn is_exported(key: &str) -> bool {
    !key.starts_with(ACCOUNTS) && key != DELIVERIES
}

/// Gives the entries whose keys hold something else, which stays.
fn restore(records: &mut Records, entries: &[Entry]) -> Stored<Found> {
    let mut differing = Vec::new();
    let mut updates = Vec::new();
    for entry in entries.iter().filter(|entry| is_exported(&entry.0)) {
        if let Some(news) = stripe_records::restore(records, entry)? {
            updates.extend(news);
            continue;
        }
        match records.get::<JsonText>(&entry.0)? {
            None => entry.restore(records),
            Some(known) => differing.extend((Some(known.as_str()) != entry.1.as_deref()).then(|| entry.clone())),
        }
    }
    Ok(Found { records: differing, updates, ..Found::default() })
}
