//! Creating, listing and deleting accounts. The account is changed first and the directory second,
//! so repeating a call that failed in between completes it.

use super::account_call::ask;
use crate::admin::settings::Settings;
use crate::base::code::Code;
use crate::base::cursor::{read_cursor, write_cursor};
use crate::base::json::with;
use crate::base::order;
use crate::base::refusal::Refusal;
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Response, expect_get};
use crate::edge::rpc::{AccountStub, DirectoryStub};
use crate::edge::throttle;
use crate::protocol::command::{Admin, Command};
use crate::protocol::directory::{Listing, Query, SHARDS};
use crate::stripe::subscription_event::billing_reference;
use futures_util::future::try_join_all;
use serde_json::{Value as Json, json};
use std::rc::Rc;

const PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

fn named(account: &AccountStub, report: Json) -> Json {
    with(
        report,
        json!({ "id": account.name, "account": account.name, "billing_reference": billing_reference(&account.name) }),
    )
}

pub async fn read(account: &AccountStub) -> Handled {
    Ok(Response::json(200, &named(account, ask(account, Admin::Read).await?)))
}

pub async fn put(account: &AccountStub, changes: Json) -> Handled {
    // Checked here too, so that a mistake does not place the actor.
    let hint = Settings::default().changed(&account.request.config.policy, &changes)?.location_hint;
    let report = account
        .ask_near(&Command::Admin(Admin::Configure { changes }), hint.as_deref())
        .await?
        .reply
        .into_data()?
        .tree();
    throttle::note_suspension(&account.name, report.get("suspended") == Some(&Json::Bool(true)));
    enlist(account, &report).await?;
    Ok(Response::json(200, &named(account, report)))
}

pub async fn enlist(account: &AccountStub, report: &Json) -> Result<(), Refusal> {
    let text = |name| report.get(name).and_then(Json::as_str).map(String::from);
    let listing =
        Listing { id: account.name.clone(), name: text("name"), created_at: text("created_at").unwrap_or_default() };
    DirectoryStub::of(&account.request, &account.name).ask(&Query::PutAccount(listing)).await?;
    Ok(())
}

pub async fn delete(account: &AccountStub) -> Handled {
    match ask(account, Admin::Delete).await {
        Err(refusal) if refusal.code != Code::NotFound => return Err(refusal.into()),
        _ => {
            DirectoryStub::of(&account.request, &account.name)
                .ask(&Query::RemoveAccount { id: account.name.clone() })
                .await?
        }
    };
    Ok(Response::json(
        200,
        &json!({ "object": "account", "id": account.name, "account": account.name, "deleted": true }),
    ))
}

pub async fn list(request: &Rc<Request>) -> Handled {
    expect_get(request)?;
    let size =
        request.parameter("limit").map_or(Some(PAGE), |size| size.parse().ok().filter(|n| (1..=MAX_PAGE).contains(n)));
    let wrong_size =
        || Refusal::new(Code::SchemaMismatch, format!("limit: must be from 1 to {MAX_PAGE}.")).param("limit");
    let size = size.ok_or_else(wrong_size)?;
    let from = read_cursor(&request.parameter("cursor").unwrap_or_default())?;
    let [prefix, part] = ["prefix", "q"].map(|name| request.parameter(name).unwrap_or_default());
    let query = Query::ListAccounts { prefix, from, limit: size + 1, part };
    let shards: Vec<DirectoryStub> = (0..SHARDS).map(|shard| DirectoryStub::shard(request, shard)).collect();
    let found = try_join_all(shards.iter().map(|shard| shard.ask(&query))).await?;

    // Beyond where one shard has stopped searching, the others' finds would have gaps between them.
    let searched_to = found.iter().filter_map(|found| found.next.clone()).min();
    let mut listings: Vec<Listing> = found.into_iter().flat_map(|found| found.accounts).collect();
    order::sort_by(&mut listings, |one, other| one.id.cmp(&other.id));
    listings.retain(|listing| searched_to.as_ref().is_none_or(|end| listing.id < *end));
    let next_cursor = listings.get(size).map(|listing| &listing.id).or(searched_to.as_ref()).map(|id| write_cursor(id));
    let entry = |it: &Listing| json!({ "id": it.id, "account": it.id, "name": it.name, "created_at": it.created_at });
    let data: Json = listings.iter().take(size).map(entry).collect();
    Ok(Response::json(200, &json!({ "object": "list", "data": data, "next_cursor": next_cursor })))
}
