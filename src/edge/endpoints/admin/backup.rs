//! What `weir export` and `weir import` call: stored records, page by page.

use super::account_call::{ask_for_text, check_exists, check_id};
use super::accounts::enlist;
use crate::base::code::Code;
use crate::base::cursor::{read_cursor, write_cursor};
use crate::base::refusal::Refusal;
use crate::edge::body::{Body, upload::Sender};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Rejection, Response, expect_get};
use crate::edge::rpc::{AccountStub, DirectoryStub};
use crate::policy::upstream::LOCATIONS;
use crate::protocol::backup::{EXPORT_VERSION, Restore};
use crate::protocol::command::{Admin, Command};
use crate::protocol::directory::{Query, SHARDS};
use crate::storage::store::FORMAT;
use crate::stripe::webhook;
use serde_json::json;
use std::rc::Rc;

/// Signed in place of a key, to tell whether two deployments have a key secret in common.
const FINGERPRINT_PREFIX: &str = "wf1_";
const MAX_PAGE_BYTES: usize = 2 << 20;

pub async fn serve(request: &Rc<Request>, rest: &[&str]) -> Handled {
    let cursor = request.parameter("cursor").unwrap_or_default();
    match (request.method.as_str(), rest) {
        (_, []) => expect_get(request).map(|()| describe(request)),
        ("GET", ["accounts", id]) => {
            check_exists(request, id).await?;
            Ok(Response::json(200, &ask_for_text(&AccountStub::new(request, id), Admin::Export { cursor }).await?))
        }
        ("PUT", ["accounts", id]) => restore_account(request, id).await,
        ("GET", ["directory", shard]) => {
            let found = shard_at(request, shard)?.ask(&Query::Export { from: read_cursor(&cursor)? }).await?;
            let next_cursor = found.next.as_deref().map(write_cursor);
            Ok(Response::json(200, &json!({ "object": "list", "data": found.records, "next_cursor": next_cursor })))
        }
        ("PUT", ["directory", shard]) => {
            let found = shard_at(request, shard)?.ask(&Query::Restore(read_page(request).await?.records)).await?;
            webhook::replay(request, &found.updates).await?;
            Ok(Response::json(200, &json!({ "differing": found.records })))
        }
        ("POST", ["replay", shard]) => {
            let found = shard_at(request, shard)?.ask(&Query::Replay { from: read_cursor(&cursor)? }).await?;
            webhook::replay(request, &found.updates).await?;
            Ok(Response::json(200, &json!({ "next_cursor": found.next.as_deref().map(write_cursor) })))
        }
        (_, ["replay", _]) => Err(Rejection::wrong_method(&["POST"])),
        (_, ["accounts" | "directory", _]) => Err(Rejection::wrong_method(&["GET", "PUT"])),
        _ => Err(Refusal::no_path().into()),
    }
}

fn describe(request: &Request) -> Response {
    let signer = &request.config.signer;
    let accepts = request.parameter("fingerprint").map(|text| signer.verify(FINGERPRINT_PREFIX, &text).is_some());
    let fingerprint = signer.sign(FINGERPRINT_PREFIX, "", 0);
    let description = json!({
        "version": EXPORT_VERSION,
        "storage": FORMAT,
        "shards": SHARDS,
        "fingerprint": fingerprint,
        "accepts": accepts,
    });
    Response::json(200, &description)
}

fn shard_at(request: &Rc<Request>, number: &str) -> Result<DirectoryStub, Refusal> {
    let shard = number.parse().ok().filter(|shard| *shard < SHARDS).ok_or_else(Refusal::no_path)?;
    Ok(DirectoryStub::shard(request, shard))
}

async fn read_page(request: &Rc<Request>) -> Result<Restore, Refusal> {
    let body = Body::read(request, Sender::Admin, MAX_PAGE_BYTES).await?;
    let unreadable = |_| Refusal::new(Code::SchemaMismatch, "The body must be a page of an export.");
    serde_json::from_str(&String::from_utf8_lossy(&body.to_vec())).map_err(unreadable)
}

async fn restore_account(request: &Rc<Request>, id: &str) -> Handled {
    check_id(id)?;
    let account = AccountStub::new(request, id);
    let hint = request.parameter("location_hint").filter(|hint| LOCATIONS.contains(&hint.as_str()));
    let command = Command::Admin(Admin::Restore(read_page(request).await?));
    let restored = account.ask_near(&command, hint.as_deref()).await?.reply.into_data();
    // An earlier import may have been broken off between the account and its listing.
    let report = match &restored {
        Ok(report) => report.tree(),
        Err(_) => ask_for_text(&account, Admin::Read).await.unwrap_or_default().tree(),
    };
    if report.is_object() {
        enlist(&account, &report).await?;
    }
    restored?;
    Ok(Response::json(200, &json!({ "restored": report.is_object() })))
}
