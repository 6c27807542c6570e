//! The admin API.

mod accounts;
mod api_keys;
mod reports;

pub use accounts::check_exists;

use super::call::Call;
use super::cors::Audience;
use super::link::Link;
use super::{Handled, body, keys, not_found, pages, sessions};
use crate::account::command::{Admin, Command, SessionCall};
use crate::account::id::LeaseId;
use crate::account::verdict::Refusal;
use crate::policy::endpoints::Endpoint;
use crate::policy::errors::Code;
use crate::policy::matrix;
use percent_encoding::percent_decode_str;
use serde_json::Value as Json;
use sha2::{Digest, Sha256};
use std::rc::Rc;
use subtle::ConstantTimeEq;

/// `rest` is the path after the API's base, as it was sent.
pub async fn serve(call: &Rc<Call>, rest: &str) -> Handled {
    {
        let mut notes = call.notes();
        (notes.log.route, notes.audience, notes.has_asked) = (Some("admin".into()), Audience::SameOrigin, true);
    }
    // The dashboard's files hold no data; its script asks for the token.
    if let Some(page) = call.is_read().then(|| pages::serve(call, Endpoint::Admin, rest)).flatten() {
        return Ok(page);
    }
    check_token(call)?;
    let segments = rest.strip_suffix('/').unwrap_or(rest).split('/').skip(1);
    let segments: Vec<_> = segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    match segments[..] {
        ["policy"] => call.expect_get().map(|()| call.json(200, &matrix::outline(&call.config.policy))),
        ["accounts"] => accounts::list(call).await,
        ["accounts", id, ref rest @ ..] => serve_account(call, id, rest).await,
        _ => Err(not_found()),
    }
}

fn check_token(call: &Call) -> Handled<()> {
    let token = call.headers.get("authorization").and_then(keys::bearer).unwrap_or_default();
    let is_right: bool = Sha256::digest(token).ct_eq(&call.config.admin_token).into();
    if is_right { Ok(()) } else { Err(Refusal::new(Code::InvalidApiKey, "The admin token is missing or wrong.")) }
}

async fn serve_account(call: &Rc<Call>, account: &str, rest: &[&str]) -> Handled {
    let link = Link { call, account };
    let allowed: &[&str] = match rest {
        [] => &["GET", "PUT", "DELETE"],
        ["keys"] => &["GET", "POST"],
        ["keys", _] => &["PATCH", "DELETE"],
        ["credits"] | ["leases", _] => &["POST"],
        ["ledger" | "usage" | "refusals" | "sessions"] => &["GET"],
        ["sessions", _] => &["GET", "DELETE"],
        _ => return Err(not_found()),
    };
    let method = call.method.as_str();
    if !allowed.contains(&method) {
        return Err(call.wrong_method(allowed));
    }
    accounts::check_id(account)?;
    call.notes().log.account = Some(account.into());
    let fields = if matches!(method, "GET" | "DELETE") { Json::Null } else { body::read_json(call, "").await? };
    if method == "PUT" {
        return accounts::put(link, fields).await;
    }
    // Asking the account itself would create its actor, near the admin and before any location_hint.
    check_exists(call, account).await?;

    let command = match (method, rest) {
        ("GET", []) => return accounts::read(link).await,
        (_, []) => return accounts::delete(link).await,
        ("POST", ["keys"]) => return api_keys::add(link, fields).await,
        (_, ["ledger"]) => return reports::ledger(call, account).await,
        (_, ["usage"]) => return reports::usage(call, account).await,
        (_, ["keys"]) => Admin::Keys { cursor: call.parameter("cursor").unwrap_or_default() },
        ("PATCH", ["keys", id]) => Admin::ChangeKey { id: key_id(id), fields },
        (_, ["keys", id]) => Admin::RevokeKey { id: key_id(id) },
        (_, ["credits"]) => Admin::Credit { fields },
        (_, ["leases", id]) => Admin::SettleJob { lease: LeaseId::parse(id).ok_or_else(not_found)?, fields },
        (_, ["sessions"]) => Admin::Sessions(sessions::listing(call)),
        ("GET", ["sessions", id]) => Admin::Sessions(SessionCall::Read(sessions::parse_id(id)?)),
        (_, ["sessions", id]) => Admin::Sessions(SessionCall::End(sessions::parse_id(id)?)),
        _ => Admin::Refusals,
    };
    Ok(call.json(200, &ask(link, command).await?))
}

/// No key has an id of another form.
fn key_id(text: &str) -> String {
    let is_plain = text.len() <= 64 && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_plain { text.into() } else { String::new() }
}

async fn ask(link: Link<'_>, command: Admin) -> Handled<Json> {
    link.data(&Command::Admin(command)).await
}
