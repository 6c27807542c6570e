//! The two ways in which a client's WebSocket becomes a session.

use super::ask;
use super::socket::Socket;
use crate::base::code::Code;
use crate::base::id::LeaseId;
use crate::base::refusal::Refusal;
use crate::edge::auth::credentials::presented;
use crate::edge::auth::{self, signer::TOKEN_PREFIX};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Response, with_quota_status};
use crate::edge::proxy::admit::{Admission, admit};
use crate::edge::rpc::AccountStub;
use crate::edge::throttle::{self, Purpose};
use crate::edge::upstream::call::Identity;
use crate::host;
use crate::policy::sessions::{SESSIONS_ROUTE, Sessions};
use crate::protocol::command::{Command, SocketEvent};
use crate::protocol::session::{Reason, Session};
use crate::protocol::verdict::{Grant, Reply};
use crate::request::log::Verdict;
use crate::request::reservation::Admitted;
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
    let (admitted, kind) = if let Admission::Granted(it, kind) = admission { Some((it, kind)) } else { None }.unzip();
    let identity = Identity {
        account: &caller.account,
        key_id: &caller.principal.id(),
        plan: quota_status.as_ref().map(|status| status.plan.as_str()),
        lease: admitted.as_ref().map(|admitted| admitted.lease),
    };
    let opened = Socket { identity, model, ask, admitted, kind }.open(request, rules).await;
    with_quota_status(opened.map_err(Into::into), quota_status)
}

pub async fn with_token(request: &Rc<Request>, rules: &Sessions, id: LeaseId) -> Handled {
    let in_query = request.parameter("token");
    let mut tokens = in_query.as_deref().into_iter().chain(presented(request));
    let signed = tokens.find_map(|token| request.config.signer.verify(TOKEN_PREFIX, token));
    let (account, _) = signed.filter(|(_, bits)| *bits == id.bits()).ok_or_else(|| bad_token("is not valid"))?;
    request.log.account(&account);
    with_quota_status(redeem(request, rules, &account, id).await.map_err(Into::into), None)
}

/// A token works once.
async fn redeem(request: &Rc<Request>, rules: &Sessions, account: &str, id: LeaseId) -> Result<Response, Refusal> {
    throttle::account_call(account, Purpose::Upkeep)?;
    let since = host::now();
    let event = SocketEvent::Connect { attempt: host::new_id(request.started) };
    match AccountStub::new(request, account).ask(&Command::Socket { lease: id, event }).await?.reply {
        Reply::Admitted(Grant { session: Some(session), plan, weight, .. }) => {
            let Session { key, model, user, ask, .. } = *session;
            request.log.user(&user);
            request.log.key(key.clone());
            request.log.model(&model);
            request.log.verdict(Verdict::Admitted);
            plan.iter().for_each(|plan| request.log.plan(plan));
            let identity = Identity { account, key_id: &key, plan: plan.as_deref(), lease: Some(id) };
            let admitted = Some(Admitted { lease: id, since, grant: Grant { weight, ..Grant::default() } });
            Socket { identity, model, ask, admitted, kind: None }.open(request, rules).await
        }
        Reply::Ended(Reason::TokenExpired) => Err(bad_token("has expired")),
        Reply::Ended(_) => Err(bad_token("is for a session that has ended")),
        other => Err(other.into_refusal()),
    }
}

fn bad_token(cause: &str) -> Refusal {
    Refusal::new(Code::InvalidApiKey, format!("This session token {cause}."))
}
