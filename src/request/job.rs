//! What a request's life needs from whoever drives it: something to send, and a reading of the reply.

use super::placement::Endpoint;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::base::usage::Usage;
use crate::meter::{Blame, Charge, Ending};
use crate::policy::route::HangUp;
use crate::policy::upstream::Target;
use crate::protocol::command::Demand;
use crate::protocol::session::SessionAsk;
use crate::protocol::upstream::{Observation, out_of_service};

/// A request or a session under one model.
pub trait Job: Sized {
    type Reply;

    fn terms(&self) -> Terms<'_>;

    /// Sends it at once, or says why it cannot. The result ends as soon as the reply is known to be one to pass on,
    /// and hangs up if it is dropped before that.
    fn send(&self, to: &Endpoint, retry: Retry) -> Result<impl Future<Output = Result<Self::Reply, Fault>>, Refusal>;

    /// The same request under its model's fallback, if it can be sent so.
    fn fallback(&self) -> Option<Self> {
        None
    }

    /// What it costs if it was sent, and its client left before any reply came.
    fn charge_unanswered(&self, _: Ending) -> Option<Charge> {
        None
    }

    /// Awaited for as long as it queues. It ends if the job can wait no longer.
    fn displaced(&self) -> impl Future<Output = Refusal> {
        std::future::pending()
    }
}

/// What the policy and the request say of a job.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub demand: &'a Demand,
    /// In order of preference. None means the origin.
    pub targets: &'a [Target],
    pub sticky: bool,
    pub hang_up: HangUp,
    /// In place of the upstream's.
    pub timeout: Option<Millis>,
    pub has_fallback: bool,
    pub idempotency_key: Option<&'a str>,
    pub session: Option<&'a SessionAsk>,
}

/// What would follow if this attempt failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retry {
    /// Another credential or upstream.
    Failover,
    Fallback,
    Never,
}

/// An upstream's failure before its reply, and what the client is told in its place.
pub struct Fault {
    /// `None` if it says nothing against the upstream, so that no other would do better.
    pub observed: Option<Observation>,
    pub refusal: Refusal,
}

impl Fault {
    pub fn down(what: &str) -> Self {
        Self { observed: Some(Observation::Failed), refusal: origin_error(what) }
    }

    /// What follows from an upstream's error, with the wait that its headers ask for. `None` if it is the caller's.
    pub fn of(blame: Blame, status: u16, wait: Option<Millis>) -> Option<Self> {
        let (observed, refusal) = match blame {
            Blame::Caller => return None,
            Blame::Credential | Blame::Billing => {
                (Observation::CredentialRefused, origin_error("refused the limiter's own credentials"))
            }
            Blame::Access => (Observation::Failed, origin_error("does not let the limiter make this request")),
            Blame::RateLimited(in_body) => {
                let wait = wait.or(in_body).unwrap_or(Millis::seconds(1));
                (Observation::RateLimited(wait), out_of_service(wait))
            }
            Blame::Unavailable => {
                let what = match status {
                    200..300 => "answered with an error".into(),
                    _ => format!("answered with status {status}"),
                };
                (Observation::Failed, Refusal { wait, ..origin_error(&what) })
            }
        };
        Some(Self { observed: Some(observed), refusal })
    }
}

pub fn origin_error(what: &str) -> Refusal {
    Refusal::new(Code::OriginError, format!("The service behind this API {what}."))
}

/// What the head of a reply says of its charge.
#[derive(Clone, Copy, Default)]
pub struct ReplyTerms {
    pub is_success: bool,
    /// The origin's own price.
    pub cost: Option<Micros>,
    /// The job goes on after its reply, for at most this long.
    pub hold: Option<Millis>,
}

/// A reply that is being passed on, as far as it has been read.
pub trait Metered {
    fn terms(&self) -> ReplyTerms;

    /// `None` for a reply that turns out to be only an error.
    fn charge(&self, ending: Ending) -> Option<Charge>;

    /// What counts in limits if it is not charged.
    fn tokens_seen(&self) -> Usage;

    /// It was being kept for a repeat, and the client has had none of it.
    fn will_run_again(&self) -> bool {
        false
    }

    /// The client read so slowly that the upstream may have given up on it.
    fn was_held_up(&self) -> bool {
        false
    }

    /// Whose fault the error inside it is.
    fn blame(&self) -> Blame {
        Blame::Caller
    }
}
