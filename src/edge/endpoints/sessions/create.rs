//! Creates a session that its client connects to afterwards, with a token.

use super::ask;
use crate::base::refusal::Refusal;
use crate::edge::auth::Caller;
use crate::edge::auth::signer::TOKEN_PREFIX;
use crate::edge::body::{json::CompactObject, upload::Sender};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Response, with_quota_status};
use crate::edge::proxy::admit::{Admission, admit};
use crate::edge::proxy::idempotency::{self, REPLAYED};
use crate::policy::path;
use crate::policy::sessions::Sessions;
use crate::protocol::session::{Session, public_id};
use crate::protocol::verdict::{Grant, Kept};
use crate::request::reservation::Admitted;
use serde_json::json;
use std::rc::Rc;

pub async fn create(request: &Rc<Request>, rules: &Sessions, caller: &Caller) -> Handled {
    let body = CompactObject::read(request, Sender::Caller(caller)).await?;
    let mut application = ask::read(request, rules, caller, &body.fields())?;
    application.idempotency = idempotency::of_json(request, caller, &rules.path, &body.text)?;
    drop(body);
    let (admission, quota_status) = admit(request, caller, application).await?;
    let response = match admission {
        Admission::Granted(Admitted { grant: Grant { session: Some(session), .. }, .. }, _) => {
            Ok(created(request, rules, caller, &session))
        }
        Admission::Replay(Kept::Session(session)) => {
            let mut response = created(request, rules, caller, &session);
            response.headers.add(REPLAYED.0, REPLAYED.1);
            Ok(response)
        }
        // A token is of no use without the actor, even where the policy fails open.
        _ => Err(Refusal::unavailable().into()),
    };
    with_quota_status(response, quota_status)
}

/// The token is derived, not stored, so a replayed create can give it again.
fn created(request: &Request, rules: &Sessions, caller: &Caller, session: &Session) -> Response {
    let id = public_id(session.id);
    let token = request.config.signer.sign(TOKEN_PREFIX, &caller.account, session.id.bits());
    let site = request.site.replacen("http", "ws", 1);
    let url = format!("{site}{}/{id}/connect?token={token}", path::encode(&rules.path));
    request.log.session(id);
    Response::json(201, &session.json().with(&json!({ "token": token, "url": url })))
}
