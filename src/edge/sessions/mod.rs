//! The session endpoints.

mod ask;
mod socket;

use super::admission::{self, Admission, Request};
use super::call::Call;
use super::headers::Headers;
use super::keys::{self, Caller, TOKEN_PREFIX};
use super::{Handled, body, idempotency, link, not_found};
use crate::account::command::{Command, Demand, Idempotency, SessionCall};
use crate::account::id::LeaseId;
use crate::account::session::{ID_PREFIX, Session, SessionAsk, no_session, public_id};
use crate::account::verdict::{Grant, Kept, Refusal};
use crate::policy::errors::Code;
use crate::policy::json::with;
use crate::policy::path;
use crate::policy::sessions::Sessions;
use serde_json::{Value as Json, json};
use std::rc::Rc;

const ROUTE: &str = "sessions";

pub struct Target<'a> {
    rules: &'a Sessions,
    /// What follows `rules.path`; `None` at a path that connects in one step.
    rest: Option<&'a str>,
}

impl<'a> Target<'a> {
    /// `is_routed` leaves plain HTTP at an `origin_path` to the route that matches it.
    pub fn of(call: &'a Call, path: &'a str, is_routed: bool) -> Option<Self> {
        let policy = &call.config.policy;
        let rules = policy.sessions.as_ref()?;
        let is_direct =
            path == rules.origin_path || policy.models.iter().any(|model| model.origin_path.as_deref() == Some(path));
        match path::under(path, &rules.path) {
            _ if is_direct && call.is_upgrade() => Some(Self { rules, rest: None }),
            Some(rest) => Some(Self { rules, rest: Some(rest) }),
            None => (is_direct && !is_routed).then_some(Self { rules, rest: None }),
        }
    }
}

pub async fn serve(call: &Rc<Call>, Target { rules, rest }: Target<'_>) -> Handled {
    {
        let mut notes = call.notes();
        (notes.log.route, notes.limited_by) = (Some(ROUTE.into()), Some((ROUTE.into(), rules.limits.clone())));
    }
    let Some(rest) = rest else { return socket::connect_with_key(call, rules).await };
    let segments: Vec<&str> = rest.split('/').skip(1).collect();
    let allowed: &[&str] = match segments[..] {
        [] => &["GET", "POST"],
        [_] => &["GET", "DELETE"],
        [_, "heartbeat"] => &["POST"],
        [id, "connect"] => return socket::connect_with_token(call, rules, id).await,
        _ => return Err(not_found()),
    };
    if !allowed.contains(&call.method.as_str()) {
        return Err(call.wrong_method(allowed));
    }
    let caller = keys::identify(call).await?;
    let session_call = match (call.method.as_str(), segments.first()) {
        ("POST", None) => return create(call, rules, &caller).await,
        (_, None) => listing(call),
        ("GET", Some(id)) => SessionCall::Read(parse_id(id)?),
        ("DELETE", Some(id)) => SessionCall::End(parse_id(id)?),
        (_, Some(id)) => SessionCall::Heartbeat(parse_id(id)?),
    };
    body::discard(call).await;
    let command = Command::Sessions { caller: caller.hash.clone(), call: session_call };
    Ok(call.json(200, &caller.link(call).data(&command).await?))
}

pub fn parse_id(text: &str) -> Handled<LeaseId> {
    text.strip_prefix(ID_PREFIX).and_then(LeaseId::parse).ok_or_else(no_session)
}

pub fn listing(call: &Call) -> SessionCall {
    let only_live = call.parameter("live").is_some_and(|live| live == "true");
    SessionCall::List { only_live, cursor: call.parameter("cursor").unwrap_or_default() }
}

async fn create(call: &Rc<Call>, rules: &Sessions, caller: &Caller) -> Handled {
    let fields = body::read_json(call, &caller.account).await?;
    let (demand, ask) = ask::read(call, rules, &fields)?;
    let idempotency = idempotency::of_json(call, &rules.path, &fields)?;
    let mut headers = Headers::json().with("cache-control", "no-store");
    let session = match admit(call, caller, demand, ask, idempotency).await? {
        Admission::Granted(_, _, Grant { session: Some(session), .. }) => session,
        Admission::Replay(Kept::Session(session)) => {
            headers.add(idempotency::REPLAYED.0, idempotency::REPLAYED.1);
            session
        }
        // A token is of no use without the actor, even where the policy fails open.
        _ => return Err(link::unavailable()),
    };
    call.notes().log.session = Some(public_id(session.id));
    Ok(call.respond(201, headers, &with_token(call, rules, &caller.account, &session).to_string().into()))
}

async fn admit(
    call: &Rc<Call>,
    caller: &Caller,
    demand: Demand,
    ask: SessionAsk,
    idempotency: Option<Idempotency>,
) -> Handled<Admission> {
    admission::admit(call, caller, Request { route: ROUTE.into(), demand, idempotency, session: Some(ask) }).await
}

/// The token is derived, not stored, so a replayed create can give it again.
fn with_token(call: &Call, rules: &Sessions, account: &str, session: &Session) -> Json {
    let token = call.config.signer.sign(TOKEN_PREFIX, account, session.id.bits());
    let site = call.site.replacen("http", "ws", 1);
    let url = format!("{site}{}/{}/connect?token={token}", path::encode(&rules.path), public_id(session.id));
    with(session.json(), json!({ "token": token, "url": url }))
}

fn expect_upgrade(call: &Call) -> Handled<()> {
    if call.is_upgrade() { Ok(()) } else { Err(Refusal::new(Code::UpgradeRequired, "This path takes a WebSocket.")) }
}
