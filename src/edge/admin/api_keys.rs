//! Minting a key, or importing one that a customer already holds.

use super::ask;
use crate::account::command::{Admin, Command, KeyHash};
use crate::account::directory::Query;
use crate::account::verdict::{Refusal, Reply};
use crate::edge::Handled;
use crate::edge::keys::{self, KEY_PREFIX};
use crate::edge::link::{self, Link};
use crate::host;
use crate::policy::errors::Code;
use crate::policy::json::with;
use serde_json::{Value as Json, json};

pub async fn add(link: Link<'_>, mut fields: Json) -> Handled {
    let call = link.call;
    let secret = fields.as_object_mut().and_then(|fields| fields.remove("secret")).filter(|secret| !secret.is_null());
    let key = match &secret {
        Some(secret) => check_secret(link, secret)?.into(),
        None => call.config.signer.sign(KEY_PREFIX, link.account, host::random()),
    };
    let hash = keys::hash(&key);
    if secret.is_some() {
        claim(link, &hash).await?;
    }
    // A short key's last characters would give too much of it away.
    let hint = key.get(key.len().saturating_sub(4)..).filter(|_| key.len() >= 24).unwrap_or_default().into();
    let stored = ask(link, Admin::AddKey { hash, hint, fields }).await?;
    Ok(call.json(201, &with(stored, json!({ "key": key }))))
}

fn check_secret<'a>(link: Link, secret: &'a Json) -> Handled<&'a str> {
    let cause = match secret.as_str() {
        _ if !link.call.config.policy.imported_keys => {
            "importing keys needs `imported = true` under [keys] in the policy"
        }
        Some(key) if key.starts_with(KEY_PREFIX) => "a key in weir's own format cannot be imported",
        Some(key) if keys::is_importable(key) => return Ok(key),
        _ => "must be 8 to 512 printable ASCII characters, with no spaces",
    };
    Err(Refusal::new(Code::SchemaMismatch, format!("secret: {cause}.")).param("secret"))
}

/// Points the directory at this account, unless another account still accepts the key.
async fn claim(link: Link<'_>, hash: &KeyHash) -> Handled<()> {
    let Link { call, account } = link;
    let claim = async |previous| {
        let query = Query::ClaimKey { hash: hash.clone(), account: account.into(), previous };
        Ok::<_, Refusal>(link::directory(call, &hash.0, &query).await?.owner.filter(|owner| owner != account))
    };
    if let Some(owner) = claim(None).await? {
        let verdict = Link { call, account: &owner }.ask(&Command::Limits { caller: hash.clone() }).await?;
        call.notes().standing = None;
        if !matches!(verdict, Reply::Refused(_)) || claim(Some(owner)).await?.is_some() {
            return Err(Refusal::new(Code::Conflict, "Another account has this key.").param("secret"));
        }
    }
    keys::remember_owner(hash, account, call.started);
    Ok(())
}
