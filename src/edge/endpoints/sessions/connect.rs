//! The two ways in which a client's WebSocket becomes a session.

use super::ask;
use super::socket::Socket;
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::edge::auth::credentials::presented;
use crate::edge::auth::{self, signer::TOKEN_PREFIX};
use crate::edge::http::log::Verdict;
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, with_quota_status};
use crate::edge::proxy::admit::{Admission, admit};
use crate::edge::rpc::lease::Lease;
use crate::edge::rpc::stub::AccountStub;
use crate::edge::throttle::{self, Purpose};
use crate::host;
use crate::policy::sessions::{SESSIONS_ROUTE, Sessions};
use crate::protocol::command::{Command, SocketEvent};
use crate::protocol::session::{Reason, Session};
use crate::protocol::verdict::{Grant, Reply};
use serde_json::value::to_raw_value;
use std::rc::Rc;

/// Creates and connects in one step.
pub async fn with_key(request: &Rc<Request>, rules: &Sessions) -> Handled {
    let caller = auth::identify_on(request, SESSIONS_ROUTE).await?;
    let model = ask::named_deployment(request).or_else(|| request.parameter("model"));
    let model = to_raw_value(&model).unwrap_or_default();
    let mut application = ask::read(request, rules, &caller, &[("model".into(), &*model)].into())?;
    let ask = application.session.get_or_insert_default();
    ask.direct = true;
    let ask = ask.clone();
    let model = application.demand.model.clone();
    let (admission, quota_status) = admit(request, &caller, application).await?;
    let socket = Socket {
        request: request.clone(),
        key_id: caller.principal.id(),
        account: caller.account,
        plan: quota_status.as_ref().map(|quota_status| quota_status.plan.clone()),
        weight: if let Admission::Granted(_, grant, _) = &admission { grant.weight } else { None },
        model,
        ask,
        admitted: if let Admission::Granted(.., admitted) = admission { Some(admitted) } else { None },
        lease: if let Admission::Granted(lease, ..) = admission { Some(lease) } else { None },
    };
    with_quota_status(socket.open(rules).await.map_err(Into::into), quota_status)
}

pub async fn with_token(request: &Rc<Request>, rules: &Sessions, id: LeaseId) -> Handled {
    let in_query = request.parameter("token");
    let mut tokens = in_query.as_deref().into_iter().chain(presented(request));
    let signed = tokens.find_map(|token| request.config.signer.verify(TOKEN_PREFIX, token));
    let (account, _) = signed.filter(|(_, bits)| *bits == id.bits()).ok_or_else(|| bad_token("is not valid"))?;
    request.log.account(&account);
    let opened = async { redeem(request, account, id).await?.open(rules).await };
    with_quota_status(opened.await.map_err(Into::into), None)
}

/// A token works once.
async fn redeem(request: &Rc<Request>, account: String, id: LeaseId) -> Result<Socket, Refusal> {
    throttle::account_call(&account, Purpose::Upkeep)?;
    let lease = Lease::new(AccountStub::new(request, &account), id, host::now());
    let event = SocketEvent::Connect { attempt: host::new_id(request.started) };
    match lease.actor.ask(&Command::Socket { lease: id, event }).await?.reply {
        Reply::Admitted(Grant { session: Some(session), plan, weight, .. }) => {
            let Session { key, model, user, ask, .. } = *session;
            request.log.user(&user);
            request.log.key(key.clone());
            request.log.model(&model);
            request.log.verdict(Verdict::Admitted);
            plan.iter().for_each(|plan| request.log.plan(plan));
            Ok(Socket {
                request: request.clone(),
                account,
                key_id: key,
                plan,
                weight,
                model,
                ask,
                admitted: None,
                lease: Some(lease),
            })
        }
        Reply::Ended(Reason::TokenExpired) => Err(bad_token("has expired")),
        Reply::Ended(_) => Err(bad_token("is for a session that has ended")),
        other => Err(other.into_refusal()),
    }
}

fn bad_token(cause: &str) -> Refusal {
    Refusal::new(Code::InvalidApiKey, format!("This session token {cause}."))
}
