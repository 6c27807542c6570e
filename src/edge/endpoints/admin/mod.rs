//! The admin API.

pub mod account_call;
mod accounts;
mod alerts;
mod api_keys;
mod backup;
mod lookup;
mod metrics;
mod overview;
mod reports;
mod upstreams;

use super::{pages, sessions};
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::edge::auth::credentials::bearer;
use crate::edge::body::{json::CompactObject, upload::Sender};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Rejection, Response, expect_get};
use crate::edge::rpc::AccountStub;
use crate::policy::endpoints::Endpoint;
use crate::policy::matrix;
use crate::protocol::command::{Admin, SessionCall};
use crate::protocol::session::parse_id;
use account_call::{ask_for_text, check_exists, check_id};
use percent_encoding::percent_decode_str;
use serde_json::Value as Json;
use sha2::{Digest, Sha256};
use std::rc::Rc;
use subtle::ConstantTimeEq;

/// `rest` is the path after the API's base, as it was sent.
pub async fn serve(request: &Rc<Request>, rest: &str) -> Handled {
    // The dashboard's files hold no data; its script asks for the token.
    if let Some(page) = request.is_read().then(|| pages::serve(request, Endpoint::Admin, rest)).flatten() {
        return Ok(page);
    }
    if !metrics::is_scrape(request, rest) {
        check_token(request)?;
    }
    let segments = rest.strip_suffix('/').unwrap_or(rest).split('/').skip(1);
    let segments: Vec<_> = segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    match segments[..] {
        ["policy"] => expect_get(request).map(|()| Response::json(200, &matrix::outline(&request.config.policy))),
        ["alerts"] => alerts::list(request).await,
        ["alerts", "test"] => alerts::test(request).await,
        ["overview"] => overview::read(request).await,
        ["metrics"] => metrics::read(request).await,
        ["lookup"] => lookup::find(request).await,
        ["backup", ref rest @ ..] => backup::serve(request, rest).await,
        ["upstreams"] => upstreams::list(request).await,
        ["upstreams", name] => upstreams::read(request, name).await,
        ["accounts"] => accounts::list(request).await,
        ["accounts", id, ref rest @ ..] => serve_account(request, id, rest).await,
        _ => Err(Refusal::no_path().into()),
    }
}

fn check_token(request: &Request) -> Result<(), Refusal> {
    let token = request.headers.get("authorization").and_then(bearer).unwrap_or_default();
    let is_right: bool = Sha256::digest(token).ct_eq(&request.config.admin_token).into();
    if is_right { Ok(()) } else { Err(Refusal::new(Code::InvalidApiKey, "The admin token is missing or wrong.")) }
}

async fn serve_account(request: &Rc<Request>, id: &str, rest: &[&str]) -> Handled {
    let allowed: &[&str] = match rest {
        [] => &["GET", "PUT", "DELETE"],
        ["keys"] => &["GET", "POST"],
        ["keys", _] => &["PATCH", "DELETE"],
        ["credits"] | ["leases", _] => &["POST"],
        ["ledger" | "usage" | "refusals" | "sessions"] => &["GET"],
        ["sessions", _] => &["GET", "DELETE"],
        _ => return Err(Refusal::no_path().into()),
    };
    let method = request.method.as_str();
    if !allowed.contains(&method) {
        return Err(Rejection::wrong_method(allowed));
    }
    check_id(id)?;
    request.log.account(id);
    let account = AccountStub::new(request, id);
    let fields = if matches!(method, "GET" | "DELETE") {
        Json::Null
    } else {
        CompactObject::read(request, Sender::Admin).await?.tree()?
    };
    if method == "PUT" {
        return accounts::put(&account, fields).await;
    }
    // Asking the account itself would create its actor, near the admin and before any location_hint.
    check_exists(request, id).await?;

    let command = match (method, rest) {
        ("GET", []) => return accounts::read(&account).await,
        (_, []) => return accounts::delete(&account).await,
        ("POST", ["keys"]) => return api_keys::add(&account, fields).await,
        (_, ["ledger"]) => return reports::ledger(account).await,
        (_, ["usage"]) => return reports::usage(account).await,
        (_, ["keys"]) => Admin::Keys { cursor: request.parameter("cursor").unwrap_or_default() },
        ("PATCH", ["keys", id]) => Admin::ChangeKey { id: key_id(id), fields },
        (_, ["keys", id]) => Admin::RevokeKey { id: key_id(id) },
        (_, ["credits"]) => Admin::Credit { fields },
        (_, ["leases", id]) => Admin::SettleJob { lease: LeaseId::parse(id).ok_or_else(Refusal::no_path)?, fields },
        (_, ["sessions"]) => Admin::Sessions(sessions::listing(request)),
        ("GET", ["sessions", id]) => Admin::Sessions(SessionCall::Read(parse_id(id)?)),
        (_, ["sessions", id]) => Admin::Sessions(SessionCall::End(parse_id(id)?)),
        _ => Admin::Refusals,
    };
    Ok(Response::json(200, &ask_for_text(&account, command).await?))
}

/// No key has an id of another form.
fn key_id(text: &str) -> String {
    let is_plain = text.len() <= 64 && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_plain { text.into() } else { String::new() }
}
