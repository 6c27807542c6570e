//! Asks the account whether a request or a session may go ahead.

use super::hard_retries;
use crate::base::json::to_json;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::auth::{self, Caller};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Lookup, Rejection};
use crate::edge::rpc::AccountStub;
use crate::edge::throttle::{self, RequestKind, refusal_cache};
use crate::host;
use crate::protocol::command::{Admit, Command, Demand, Fingerprint, Idempotency};
use crate::protocol::session::SessionAsk;
use crate::protocol::verdict::{Answer, Kept, QuotaStatus, Reply};
use crate::request::life;
use crate::request::log::Verdict;
use crate::request::reservation::Admitted;
use sha2::{Digest, Sha256};
use std::rc::Rc;

/// Refusals that the edge has repeated by itself are reported together, after this long.
const REPEATS_TOLD_AFTER: Millis = Millis(500);

/// What is asked for.
pub struct Application {
    pub route: String,
    pub demand: Demand,
    pub idempotency: Option<Idempotency>,
    pub session: Option<SessionAsk>,
    /// A session needs none, since what it asks for stands for its body.
    pub fingerprint: Option<Fingerprint>,
}

#[allow(clippy::large_enum_variant, reason = "the large one is the usual one, and a box would cost each request")]
pub enum Admission {
    Granted(Admitted, RequestKind),
    Replay(Kept),
    /// The actor cannot be reached, and the policy says to go on without it.
    Unmetered,
}

/// With the caller's quota status at that moment.
pub async fn admit(
    request: &Rc<Request>,
    caller: &Caller,
    application: Application,
) -> Handled<(Admission, Option<Rc<QuotaStatus>>)> {
    let Application { route, demand, idempotency, session, fingerprint } = application;
    let hash_ask = |hash: &mut Sha256| hash.update(to_json(&(&demand.model, &session)));
    let fingerprint = fingerprint.or_else(|| hard_retries::fingerprint(request, caller, &route, hash_ask));
    let asked_at = host::now();
    request.log.reserved(&demand, asked_at, asked_at - request.started);
    let lease = host::new_id(asked_at);
    let definitions = Some(Vec::new());
    let mut admit = Box::new(Admit {
        lease,
        caller: caller.principal.clone(),
        route,
        demand,
        idempotency,
        session,
        fingerprint,
        definitions,
    });
    if !hard_retries::may_be_one(admit.fingerprint.as_ref())
        && let Some(repeat) = refusal_cache::repeat(&admit, asked_at)
    {
        hard_retries::note_refusal(admit.fingerprint.as_ref(), &repeat.refusal);
        if repeat.is_first {
            request.spawn(tell_of_repeats(AccountStub::new(request, &caller.account), admit, repeat.refusal.clone()));
        }
        return Err(Rejection::new(repeat.refusal, Lookup::Done(Some(Rc::new(repeat.quota_status)))));
    }
    throttle::before_admit(caller, &admit, asked_at).map_err(Rejection::last_word)?;
    if request.config.policy.fail_open {
        throttle::count_admit(&caller.account);
    }

    let answer = match life::admit(request, &caller.account, &mut admit).await {
        Ok(answer) => answer,
        Err(failure) if !auth::may_go_unmetered(request, caller, failure) => return Err(failure.into()),
        Err(_) => {
            request.log.verdict(Verdict::Unmetered);
            return Ok((Admission::Unmetered, None));
        }
    };
    auth::listing::list_if_new(request, &caller.account, &answer).await;
    throttle::after_admit(caller, &admit, &answer, host::now()).map_err(Rejection::last_word)?;
    let Answer { reply, quota_status, .. } = answer;
    let admission = match reply {
        Reply::Admitted(grant) => {
            match &grant.shadowed {
                Some(refusal) => request.log.would_refuse(refusal),
                None => request.log.verdict(Verdict::Admitted),
            }
            Admission::Granted(Admitted { lease: admit.lease, since: asked_at, grant }, RequestKind::of(&admit))
        }
        Reply::Replay(kept) => {
            request.log.verdict(Verdict::Replayed);
            Admission::Replay(kept)
        }
        other => {
            let refusal = other.into_refusal();
            hard_retries::note_refusal(admit.fingerprint.as_ref(), &refusal);
            if let Some(quota_status) = &quota_status {
                refusal_cache::record(&request.config.policy, &admit, &refusal, quota_status, asked_at..host::now());
            }
            return Err(Rejection::new(refusal, Lookup::Done(quota_status.map(Rc::new))));
        }
    };
    Ok((admission, quota_status.map(Rc::new)))
}

/// So that the account's record of refusals counts them all.
async fn tell_of_repeats(account: AccountStub, admit: Box<Admit>, refusal: Refusal) {
    host::sleep(REPEATS_TOLD_AFTER).await;
    let times = Some(refusal_cache::take_untold(&admit));
    let Admit { caller, route, demand: Demand { model, user, .. }, .. } = *admit;
    let peek = Command::Peek { caller, route, limits: Vec::new(), model, user, complaint: Some(refusal), times };
    _ = account.ask(&peek).await;
}
