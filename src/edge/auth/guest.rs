//! Callers with no credential, told apart by a keyed hash of their address.

use super::caller::{Caller, Proof};
use crate::edge::http::request::Request;
use crate::policy::sign_in::ANONYMOUS;
use crate::protocol::principal::{GUEST_DIGITS, Principal, TokenCaller};

/// `None` unless the route takes guests.
pub fn on_route(request: &Request, route: &str) -> Option<Caller> {
    let anonymous = request.config.policy.anonymous.as_ref().filter(|it| it.routes.iter().any(|own| own == route))?;
    let hash = request.config.signer.digest(ANONYMOUS, &request.network());
    let hash = hash.get(..GUEST_DIGITS)?;
    let token_caller = TokenCaller {
        id: ["guest_", hash].concat(),
        plan: Some(anonymous.plan.clone()),
        is_guest: true,
        is_member: false,
    };
    let principal = Principal::Token(Box::new(token_caller));
    Some(Caller { account: [ANONYMOUS, ":", hash].concat(), principal, user: String::new(), proof: Proof::None })
}
