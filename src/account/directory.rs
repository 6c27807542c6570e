//! What cannot be found from a minted key: the list of accounts, the owners of imported keys, and Stripe's payments.

use super::command::KeyHash;
use super::payment::Payment;
use super::store::{Commit, END, Records, Store, Stored};
use crate::policy::units::Millis;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::rc::Rc;

/// Part of the storage format: with another number, entries would be looked for in the wrong place.
pub const SHARDS: u8 = 8;
const ACCOUNTS: &str = "account/";

pub fn shard_of(name: &str) -> u8 {
    Sha256::digest(name).first().map_or(0, |byte| byte % SHARDS)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Query {
    PutAccount(Listing),
    FindAccount {
        id: String,
    },
    RemoveAccount {
        id: String,
    },
    ListAccounts {
        prefix: String,
        from: String,
        limit: usize,
    },
    /// Gives the key to `account` if its owner is `previous`, and answers with the owner after that.
    ClaimKey {
        hash: KeyHash,
        account: String,
        previous: Option<String>,
    },
    FindKey {
        hash: KeyHash,
    },
    MergePayment {
        id: String,
        news: Payment,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub id: String,
    pub name: Option<String>,
    pub created_at: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Found {
    pub accounts: Vec<Listing>,
    pub owner: Option<String>,
    pub payment: Payment,
}

/// The answer must not leave before the commit is stored.
pub fn answer(store: Rc<dyn Store>, query: Query) -> Stored<(Found, Commit)> {
    let mut records = Records::new(store, Millis::ZERO);
    let mut found = Found::default();
    let key_record = |hash: &KeyHash| ["key/", &hash.0].concat();
    match query {
        Query::PutAccount(listing) => records.put([ACCOUNTS, &listing.id].concat(), &listing, None),
        Query::FindAccount { id } => found.accounts.extend(records.get(&[ACCOUNTS, &id].concat())?),
        Query::RemoveAccount { id } => records.delete([ACCOUNTS, &id].concat()),
        Query::ListAccounts { prefix, from, limit } => {
            let page = records.page(ACCOUNTS, from.as_str().max(&prefix)..&[&prefix, END].concat(), limit)?;
            found.accounts.extend(page.items.into_iter().map(|(_, listing)| listing));
        }
        Query::ClaimKey { hash, account, previous } => {
            found.owner = records.get(&key_record(&hash))?;
            if found.owner == previous {
                records.put(key_record(&hash), &account, None);
                found.owner = Some(account);
            }
        }
        Query::FindKey { hash } => found.owner = records.get(&key_record(&hash))?,
        Query::MergePayment { id, news } => {
            let key = ["payment/", &id].concat();
            let known: Payment = records.get(&key)?.unwrap_or_default();
            found.payment = known.merged(&news);
            if found.payment != known {
                records.put(key, &found.payment, None);
            }
        }
    }
    Ok((found, records.pending))
}
