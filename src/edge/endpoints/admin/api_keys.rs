//! Minting a key, or importing one that a customer already holds.

use super::account_call::ask;
use crate::base::code::Code;
use crate::base::json::with;
use crate::base::refusal::Refusal;
use crate::edge::auth::credentials::{self, is_importable};
use crate::edge::auth::imported::remember_owner;
use crate::edge::auth::signer::KEY_PREFIX;
use crate::edge::http::response::{Handled, Response};
use crate::edge::rpc::{AccountStub, DirectoryStub};
use crate::host;
use crate::protocol::command::{Admin, Command};
use crate::protocol::directory::Query;
use crate::protocol::principal::KeyHash;
use crate::protocol::verdict::Reply;
use serde_json::{Value as Json, json};

pub async fn add(account: &AccountStub, mut fields: Json) -> Handled {
    let request = &account.request;
    let secret = fields.as_object_mut().and_then(|fields| fields.remove("secret")).filter(|secret| !secret.is_null());
    let key = match &secret {
        Some(secret) => check_secret(account, secret)?.into(),
        None => request.config.signer.sign(KEY_PREFIX, &account.name, host::random()),
    };
    let hash = credentials::hash(&key);
    if secret.is_some() {
        take_ownership(account, &hash).await?;
    }
    // A short key's last characters would give too much of it away.
    let hint = key.get(key.len().saturating_sub(4)..).filter(|_| key.len() >= 24).unwrap_or_default().into();
    let stored = ask(account, Admin::AddKey { hash, hint, fields }).await?;
    Ok(Response::json(201, &with(stored, json!({ "key": key }))))
}

fn check_secret<'a>(account: &AccountStub, secret: &'a Json) -> Result<&'a str, Refusal> {
    let cause = match secret.as_str() {
        _ if !account.request.config.policy.imported_keys => {
            "importing keys needs `imported = true` under [keys] in the policy"
        }
        Some(key) if key.starts_with(KEY_PREFIX) => "a key in weir's own format cannot be imported",
        Some(key) if is_importable(key) => return Ok(key),
        _ => "must be 8 to 512 printable ASCII characters, with no spaces",
    };
    Err(Refusal::new(Code::SchemaMismatch, format!("secret: {cause}.")).param("secret"))
}

/// Points the directory at this account, unless another account still accepts the key.
async fn take_ownership(account: &AccountStub, hash: &KeyHash) -> Result<(), Refusal> {
    let request = &account.request;
    let other_owner_after = async |previous| {
        let query = Query::ClaimKey { hash: hash.clone(), account: account.name.clone(), previous };
        let owner = DirectoryStub::of(request, &hash.0).ask(&query).await?.owner;
        Ok::<_, Refusal>(owner.filter(|owner| *owner != account.name))
    };
    if let Some(owner) = other_owner_after(None).await? {
        let answer = AccountStub::new(request, &owner)
            .ask(&Command::Limits { caller: hash.clone().into(), user: String::new() })
            .await?;
        if !matches!(answer.reply, Reply::Refused(_)) || other_owner_after(Some(owner)).await?.is_some() {
            return Err(Refusal::new(Code::Conflict, "Another account has this key.").param("secret"));
        }
    }
    remember_owner(hash, Some(&account.name), request.started);
    Ok(())
}
