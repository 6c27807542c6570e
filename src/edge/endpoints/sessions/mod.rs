//! The session endpoints.

mod activity;
mod ask;
mod connect;
mod create;
mod dial;
mod socket;
mod tokens;

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::edge::auth;
use crate::edge::body;
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Rejection, from_answer};
use crate::edge::throttle::{self, Purpose};
use crate::policy::path;
use crate::policy::route::{DEFAULT_MAX_BODY, Match};
use crate::policy::sessions::{SESSIONS_ROUTE, Sessions};
use crate::protocol::command::{Command, SessionCall};
use crate::protocol::session::parse_id;
use crate::protocol::verdict::Reply;
use std::rc::Rc;

pub struct SessionPath<'a> {
    pub rules: &'a Sessions,
    /// What follows `rules.path`; `None` at a path that connects in one step.
    rest: Option<&'a str>,
}

impl<'a> SessionPath<'a> {
    /// Plain HTTP at an `origin_path` is left to the route that matches it, if there is one.
    pub fn of(request: &'a Request, path: &'a str, route: &Match) -> Option<Self> {
        let policy = &request.config.policy;
        let rules = policy.sessions.as_ref()?;
        let is_direct =
            path == rules.origin_path || policy.models.iter().any(|model| model.origin_path.as_deref() == Some(path));
        match path::under(path, &rules.path) {
            _ if is_direct && request.is_upgrade() => Some(Self { rules, rest: None }),
            Some(rest) => Some(Self { rules, rest: Some(rest) }),
            None => (is_direct && !matches!(route, Match::Route(_))).then_some(Self { rules, rest: None }),
        }
    }
}

pub async fn serve(request: &Rc<Request>, &SessionPath { rules, rest }: &SessionPath<'_>) -> Handled {
    let Some(rest) = rest else {
        expect_upgrade(request)?;
        return connect::with_key(request, rules).await;
    };
    let segments: Vec<&str> = rest.split('/').skip(1).collect();
    let allowed: &[&str] = match segments[..] {
        [] => &["GET", "POST"],
        [_] => &["GET", "DELETE"],
        [_, "heartbeat"] => &["POST"],
        [id, "connect"] => {
            expect_upgrade(request)?;
            return connect::with_token(request, rules, parse_id(id)?).await;
        }
        _ => return Err(Refusal::no_path().into()),
    };
    if !allowed.contains(&request.method.as_str()) {
        return Err(Rejection::wrong_method(allowed));
    }
    let caller = auth::identify_on(request, SESSIONS_ROUTE).await?;
    let call = match (request.method.as_str(), segments.first()) {
        ("POST", None) => return create::create(request, rules, &caller).await,
        (_, None) => listing(request),
        ("GET", Some(id)) => SessionCall::Read(parse_id(id)?),
        ("DELETE", Some(id)) => SessionCall::End(parse_id(id)?),
        (_, Some(id)) => SessionCall::Heartbeat(parse_id(id)?),
    };
    body::discard(request, DEFAULT_MAX_BODY).await;
    let is_upkeep = matches!(call, SessionCall::Heartbeat(_) | SessionCall::End(_));
    let purpose = if is_upkeep { Purpose::Upkeep } else { Purpose::Inquiry };
    let answer =
        auth::inquire(request, &caller, purpose, &Command::Sessions { caller: caller.principal.clone(), call }).await?;
    if let (Reply::Data(text), false) = (&answer.reply, is_upkeep) {
        throttle::free_reply(&caller.account, text.as_str().len()).map_err(Rejection::last_word)?;
    }
    from_answer(answer, std::convert::identity)
}

pub fn listing(request: &Request) -> SessionCall {
    let only_live = request.parameter("live").is_some_and(|live| live == "true");
    SessionCall::List { only_live, cursor: request.parameter("cursor").unwrap_or_default() }
}

fn expect_upgrade(request: &Request) -> Result<(), Refusal> {
    if request.is_upgrade() { Ok(()) } else { Err(Refusal::new(Code::UpgradeRequired, "This path takes a WebSocket.")) }
}
