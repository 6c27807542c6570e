//! Who a request is from.

pub mod caller;
pub mod credentials;
pub mod end_user;
pub mod guest;
pub mod imported;
mod jwt;
pub mod listing;
pub mod signer;

pub use caller::Caller;

use super::http::request::Request;
use super::http::response::{Handled, Rejection};
use super::rpc::AccountStub;
use super::throttle::{self, Purpose};
use crate::base::boxed::boxed;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::host;
use crate::protocol::command::Command;
use crate::protocol::verdict::{Answer, Reply};
use crate::request::world::Unreachable;
use caller::Proof;
use credentials::{has_any, hash, is_importable, presented};
use jwt::Holder;
use signer::KEY_PREFIX;
use std::rc::Rc;

/// Where no guest is let in.
pub async fn identify(request: &Rc<Request>) -> Handled<Caller> {
    identify_on(request, "").await
}

pub async fn identify_on(request: &Rc<Request>, route: &str) -> Handled<Caller> {
    let mut caller = find(request, route).await.map_err(Rejection::last_word)?;
    caller.name_user(request.headers.get(end_user::HEADER));
    request.log.account(&caller.account);
    request.log.key(caller.principal.id());
    request.log.user(&caller.user);
    Ok(caller)
}

async fn find(request: &Rc<Request>, route: &str) -> Result<Caller, Refusal> {
    let policy = &request.config.policy;
    let with_key = |account, key, proof| Caller { account, principal: hash(key).into(), user: String::new(), proof };
    let as_guest = |message| guest::on_route(request, route).ok_or_else(|| Refusal::new(Code::InvalidApiKey, message));
    let signed = |key| Some((request.config.signer.verify(KEY_PREFIX, key)?.0, key));
    if let Some((account, key)) = presented(request).find_map(signed) {
        return Ok(with_key(account, key, Proof::Signature));
    }
    let token = presented(request).find(|text| !policy.issuers.is_empty() && jwt::looks_like_token(text));
    if let Some(token) = token {
        match jwt::holder(request, token).await? {
            Some(Holder::SignedIn(caller)) => return Ok(caller),
            Some(Holder::Anonymous) => return as_guest("This token is an anonymous one. Sign in first."),
            None if policy.imported_keys => {}
            None => return Err(Refusal::new(Code::InvalidApiKey, "This token is not from a known issuer.")),
        }
    }
    let missing = "No API key was sent. Send it as \"Authorization: Bearer KEY\".";
    let Some(key) = presented(request).next() else {
        return if has_any(request) { Err(Refusal::new(Code::InvalidApiKey, missing)) } else { as_guest(missing) };
    };
    if !policy.imported_keys || key.starts_with(KEY_PREFIX) || !is_importable(key) {
        return Err(Refusal::invalid_key());
    }
    let account = boxed(imported::owner(request, &hash(key))).await?.ok_or_else(Refusal::invalid_key)?;
    Ok(with_key(account, key, Proof::None))
}

/// A command that costs the caller nothing, within the rate of such calls.
pub async fn inquire(request: &Rc<Request>, caller: &Caller, purpose: Purpose, command: &Command) -> Handled<Answer> {
    throttle::free_call(caller, purpose).map_err(Rejection::last_word)?;
    Ok(ask(request, caller, command).await?)
}

async fn ask(request: &Rc<Request>, caller: &Caller, command: &Command) -> Result<Answer, Unreachable> {
    let answer = AccountStub::new(request, &caller.account).ask(command).await?;
    listing::list_if_new(request, &caller.account, &answer).await;
    throttle::note_key(caller, &answer);
    Ok(answer)
}

/// Checks a key, and reads its quota status for a route and its limits. `complaint` is the edge's own refusal, for the
/// account's record.
pub fn peek(
    caller: &Caller,
    limited_by: Option<(&str, &[String])>,
    model: &str,
    complaint: Option<&Refusal>,
) -> Command {
    let (route, limits) = limited_by.unwrap_or_default();
    Command::Peek {
        caller: caller.principal.clone(),
        route: route.into(),
        limits: limits.into(),
        model: model.into(),
        user: caller.user.clone(),
        complaint: complaint.cloned(),
        times: None,
    }
}

/// Asks whether a key is in force, unless this isolate has seen it work.
pub async fn confirm(request: &Rc<Request>, caller: &Caller) -> Result<(), Refusal> {
    if throttle::has_worked(caller) {
        return Ok(());
    }
    if throttle::is_barred(caller) {
        throttle::free_call(caller, Purpose::Inquiry)?;
    }
    match ask(request, caller, &peek(caller, None, "", None)).await {
        Ok(Answer { reply: Reply::Refused(refusal), .. }) => Err(refusal),
        Err(failure) if !may_go_unmetered(request, caller, failure) => Err(failure.into()),
        _ => Ok(()),
    }
}

/// Whether `on_failure = "open"` applies. It is for faults that the caller cannot have brought about.
pub fn may_go_unmetered(request: &Request, caller: &Caller, failure: Unreachable) -> bool {
    if !request.config.policy.fail_open || caller.proof == Proof::None {
        return false;
    }
    if failure == Unreachable::Overloaded {
        throttle::note_overload(&caller.account);
    }
    let may_be_own_doing = failure != Unreachable::Failed && throttle::has_flooded(&caller.account, host::now());
    !may_be_own_doing && !throttle::is_barred(caller)
}
