//! Creating, listing and deleting accounts. The account is changed first and the directory second,
//! so repeating a call that failed in between completes it.

use super::ask;
use crate::account::command::{Admin, Command};
use crate::account::directory::{Listing, Query, SHARDS};
use crate::account::settings::Settings;
use crate::account::store::{read_cursor, write_cursor};
use crate::account::verdict::Refusal;
use crate::edge::Handled;
use crate::edge::call::Call;
use crate::edge::link::{self, Link};
use crate::policy::errors::Code;
use crate::policy::json::with;
use crate::policy::node::shorten;
use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};

const PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

pub fn check_id(id: &str) -> Handled<()> {
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-@+:|".contains(&byte));
    if is_plain && id.len() <= 128 && id.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(());
    }
    let message = "An account's id is 1 to 128 letters, digits and ._-@+:|, starting with a letter or digit.";
    Err(Refusal::new(Code::SchemaMismatch, message).param("id"))
}

pub async fn check_exists(call: &Call, id: &str) -> Handled<()> {
    check_id(id)?;
    let found = link::directory(call, id, &Query::FindAccount { id: id.into() }).await?;
    let missing = || Refusal::new(Code::NotFound, format!("There is no account \"{}\".", shorten(id)));
    found.accounts.first().map(drop).ok_or_else(missing)
}

fn named(link: Link, report: Json) -> Json {
    with(report, json!({ "id": link.account, "account": link.account }))
}

pub async fn read(link: Link<'_>) -> Handled {
    Ok(link.call.json(200, &named(link, ask(link, Admin::Read).await?)))
}

pub async fn put(link: Link<'_>, changes: Json) -> Handled {
    // Checked here too, so that a mistake does not place the actor.
    let hint = Settings::default().changed(&link.call.config.policy, &changes)?.location_hint;
    let report = link::into_data(link.ask_near(&Command::Admin(Admin::Configure { changes }), hint.as_deref()).await?)?;
    let text = |name| report.get(name).and_then(Json::as_str).map(String::from);
    let listing =
        Listing { id: link.account.into(), name: text("name"), created_at: text("created_at").unwrap_or_default() };
    link::directory(link.call, link.account, &Query::PutAccount(listing)).await?;
    Ok(link.call.json(200, &named(link, report)))
}

pub async fn delete(link: Link<'_>) -> Handled {
    match ask(link, Admin::Delete).await {
        Err(refusal) if refusal.code != Code::NotFound => return Err(refusal),
        _ => link::directory(link.call, link.account, &Query::RemoveAccount { id: link.account.into() }).await?,
    };
    Ok(link.call.json(200, &named(link, json!({ "object": "account", "deleted": true }))))
}

pub async fn list(call: &Call) -> Handled {
    call.expect_get()?;
    let size =
        call.parameter("limit").map_or(Some(PAGE), |size| size.parse().ok().filter(|n| (1..=MAX_PAGE).contains(n)));
    let wrong_size =
        || Refusal::new(Code::SchemaMismatch, format!("limit: must be from 1 to {MAX_PAGE}.")).param("limit");
    let size = size.ok_or_else(wrong_size)?;
    let from = read_cursor(&call.parameter("cursor").unwrap_or_default())?;
    let query = Query::ListAccounts { prefix: call.parameter("prefix").unwrap_or_default(), from, limit: size + 1 };
    let shards = try_join_all((0..SHARDS).map(|shard| link::directory_shard(call, shard, &query))).await?;

    let mut listings: Vec<Listing> = Vec::new();
    for listing in shards.into_iter().flat_map(|found| found.accounts) {
        listings.insert(listings.partition_point(|earlier| earlier.id < listing.id), listing);
    }
    let next_cursor = listings.get(size).map(|listing| write_cursor(&listing.id));
    let entry = |it: &Listing| json!({ "id": it.id, "account": it.id, "name": it.name, "created_at": it.created_at });
    let data: Json = listings.iter().take(size).map(entry).collect();
    Ok(call.json(200, &json!({ "object": "list", "data": data, "next_cursor": next_cursor })))
}
