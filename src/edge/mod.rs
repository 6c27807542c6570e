//! The Worker. It holds no account's state: it checks a request, asks the account's actor, and talks to the origin.

mod admin;
mod admission;
mod body;
mod call;
mod config;
mod cors;
mod envelope;
mod flood;
mod forward;
mod headers;
mod idempotency;
mod job;
mod keys;
mod link;
mod log;
mod origin;
mod pages;
mod public;
mod rate_headers;
mod reply;
mod room;
mod sessions;
mod stripe;

use crate::account::command::Command;
use crate::account::verdict::{Refusal, Reply};
use crate::host;
use crate::host::io::{Client, Response};
use crate::policy::endpoints::Endpoint;
use crate::policy::errors::Code;
use crate::policy::path;
use crate::policy::route::Match;
use call::Call;
use config::Config;
use js_sys::Promise;
use std::rc::Rc;
use wasm_bindgen::prelude::*;

type Handled<T = Response> = Result<T, Refusal>;

/// `head` is the method and the URL, each on a line, then the headers.
#[wasm_bindgen]
pub fn serve(client: Client, head: String, env: worker::Env) -> Promise {
    host::spawn(async { Ok(respond(client, head, env).await.into()) })
}

async fn respond(client: Client, head: String, env: worker::Env) -> Response {
    let call = match Config::of(env) {
        Ok(config) => Rc::new(Call::new(config, client, &head)),
        Err(cause) => return envelope::internal_error(&cause),
    };
    match dispatch(&call).await {
        Ok(response) => response,
        Err(refusal) => refuse(&call, refusal).await,
    }
}

async fn dispatch(call: &Rc<Call>) -> Handled {
    let policy = &call.config.policy;
    // Account ids may hold what a canonical path cannot, and no admin path is ever forwarded.
    if let Some(rest) = policy.endpoints.path(Endpoint::Admin).and_then(|base| path::under_raw(&call.path, base)) {
        return Box::pin(admin::serve(call, rest)).await;
    }
    let path = path::canonical(&call.path).ok_or_else(not_found)?;
    if let Some((endpoint, rest)) = policy.endpoints.find(&path) {
        return Box::pin(public::serve(call, endpoint, rest)).await;
    }
    if cors::is_preflight(call) {
        return Ok(cors::preflight(call));
    }
    let route = policy.route(&call.method, &path);
    if let Some(target) = sessions::Target::of(call, &path, matches!(route, Match::Route(_))) {
        return Box::pin(sessions::serve(call, target)).await;
    }
    match route {
        Match::Route(route) => forward::serve(call, route, &path).await,
        Match::OtherMethods(allowed) => Err(call.wrong_method(&allowed)),
        Match::None => Err(not_found()),
    }
}

async fn refuse(call: &Call, refusal: Refusal) -> Response {
    body::discard(call).await;
    let is_about_path = matches!(refusal.code, Code::NotFound | Code::MethodNotAllowed);
    // A revoked key is told so before any complaint about its body.
    let bad_key = peek(call, Some(&refusal)).await.filter(|_| !is_about_path);
    let refusal = bad_key.unwrap_or(refusal);
    if refusal.code == Code::InvalidApiKey {
        keys::forget_owner(call);
    }
    envelope::respond(call, &refusal)
}

/// Gets the rate-limit headers for a caller whose account has not been asked anything. Gives its verdict on the key.
async fn peek(call: &Call, complaint: Option<&Refusal>) -> Option<Refusal> {
    if call.notes().has_asked {
        return None;
    }
    let caller = keys::identify(call).await.ok()?;
    let (route, limits, model) = {
        let notes = call.notes();
        let route = notes.limited_by.clone().unwrap_or_default();
        (route.0, route.1, notes.log.model.clone().unwrap_or_default())
    };
    let peek = Command::Peek { caller: caller.hash.clone(), route, limits, model, complaint: complaint.cloned() };
    match caller.link(call).ask(&peek).await {
        Ok(Reply::Refused(refusal)) => Some(refusal),
        _ => None,
    }
}

fn not_found() -> Refusal {
    Refusal::new(Code::NotFound, "Nothing is served at this path.")
}
