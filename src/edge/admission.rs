//! Asks the account whether a request may go ahead.

use super::call::Call;
use super::keys::Caller;
use super::link::{refusal_in, unavailable};
use super::log::Verdict;
use super::{Handled, flood};
use crate::account::command::{Admit, Command, Demand, Idempotency, Outcome};
use crate::account::id::LeaseId;
use crate::account::session::SessionAsk;
use crate::account::verdict::{Grant, Kept, Refusal, Reply};
use crate::host;
use crate::meter::MAX_MODEL_NAME;
use crate::policy::Policy;
use crate::policy::errors::Code;
use crate::policy::model::Choice;
use crate::policy::units::Millis;

pub struct Request {
    pub route: String,
    pub demand: Demand,
    pub idempotency: Option<Idempotency>,
    pub session: Option<SessionAsk>,
}

pub enum Admission {
    /// With a time no later than the lease's start.
    Granted(LeaseId, Millis, Grant),
    Replay(Kept),
    /// The actor cannot be reached, and the policy says to go on without it.
    Unmetered,
}

pub async fn admit(call: &Call, caller: &Caller, request: Request) -> Handled<Admission> {
    let Request { route, demand, idempotency, session } = request;
    let asked_at = host::now();
    let admit =
        Admit { lease: host::new_id(asked_at), caller: caller.hash.clone(), route, demand, idempotency, session };
    if let Some((refusal, standing)) = flood::repeat(&admit, asked_at) {
        let mut notes = call.notes();
        (notes.standing, notes.has_asked) = (Some(standing), true);
        return Err(refusal);
    }

    let mut admit = Box::new(admit);
    // An id is stale when the two clocks disagree, or the actor has restarted since a later one.
    for _ in 0..4 {
        let (admission, verdict) = match caller.link(call).ask(&Command::Admit(admit.clone())).await {
            Ok(Reply::Stale(time)) => {
                admit.lease = host::new_id(time);
                continue;
            }
            Ok(Reply::Admitted(grant)) => {
                grant.shadowed.iter().for_each(|refusal| call.notes().log.blame(refusal));
                let verdict = if grant.shadowed.is_some() { Verdict::WouldRefuse } else { Verdict::Admitted };
                (Admission::Granted(admit.lease, asked_at, grant), verdict)
            }
            Ok(Reply::Replay(kept)) => (Admission::Replay(kept), Verdict::Replayed),
            Ok(other) => {
                let refusal = refusal_in(other);
                if let Some(standing) = &call.notes().standing {
                    flood::record(&call.config.policy, &admit, &refusal, standing, (asked_at, host::now()));
                }
                return Err(refusal);
            }
            Err(unavailable) => {
                // The admit may have been applied, or may yet be.
                let leave = Command::Settle { lease: admit.lease, outcome: Outcome::Left, keep: None };
                caller.link(call).deliver(leave, false).await;
                if !may_go_unmetered(call, caller) {
                    return Err(unavailable);
                }
                (Admission::Unmetered, Verdict::Unmetered)
            }
        };
        call.notes().log.verdict = verdict;
        return Ok(admission);
    }
    Err(unavailable())
}

fn may_go_unmetered(call: &Call, caller: &Caller) -> bool {
    call.config.policy.fail_open && caller.is_signed
}

/// Looks up a name that a client has sent.
pub fn choose_model<'a>(call: &Call, policy: &'a Policy, name: &str) -> Handled<Choice<'a>> {
    if name.len() > MAX_MODEL_NAME || name.trim().contains(char::is_control) {
        let message = format!("A model's name is at most {MAX_MODEL_NAME} bytes of printable text.");
        return Err(Refusal::new(Code::UnknownModel, message).param("model"));
    }
    let choice = policy.model(name);
    call.notes().log.model = Some(choice.name.clone()).filter(|name| !name.is_empty());
    Ok(choice)
}

pub fn unknown_model(choice: &Choice) -> Refusal {
    let message = match choice.name.as_str() {
        "" => "This request must name a model.".into(),
        name => format!("The model \"{name}\" is not served here."),
    };
    Refusal::new(Code::UnknownModel, message).param("model")
}
