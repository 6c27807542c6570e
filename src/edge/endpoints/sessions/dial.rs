//! Opens a session's socket to an upstream: the first that has room, and another if that fails.

use super::ask;
use crate::base::refusal::Refusal;
use crate::edge::auth::credentials::{KEY_PROTOCOL, protocols};
use crate::edge::http::request::Request;
use crate::edge::upstream::call::{self, Identity, UpstreamCall};
use crate::edge::upstream::head::ReplyHead;
use crate::edge::upstream::permit::Need;
use crate::edge::upstream::placement::Placement;
use crate::edge::upstream::routing::Routing;
use crate::host::{self, race};
use crate::policy::sessions::Sessions;
use crate::protocol::session::{SessionAsk, public_id};
use crate::protocol::upstream::{Observation, Patience, UpstreamOutcome};
use crate::window::amounts::Amounts;
use std::rc::Rc;

pub struct Dial<'a> {
    pub request: &'a Rc<Request>,
    pub rules: &'a Sessions,
    pub identity: Identity<'a>,
    pub ask: &'a SessionAsk,
    pub need: Need,
}

pub struct Accepted {
    pub placement: Placement,
    pub call: UpstreamCall,
    pub head: ReplyHead,
}

pub enum NotAccepted {
    /// No upstream was tried.
    TurnedAway(Refusal),
    Failed,
}

/// The client's subprotocols, without the one that holds its key.
pub fn offered(request: &Request) -> Vec<&str> {
    protocols(&request.headers).filter(|name| !name.starts_with(KEY_PROTOCOL)).collect()
}

impl Dial<'_> {
    pub async fn connect(&self) -> Result<Accepted, NotAccepted> {
        let targets = self.request.config.policy.model(&self.need.model).upstreams(&self.rules.upstreams);
        let mut routing = Routing::new(self.request, targets, self.need.clone());
        let mut placement = self.place(&routing).await.map_err(NotAccepted::TurnedAway)?;
        loop {
            let has_spare = routing.has_spare();
            if let Some((call, head)) = self.attempt(&placement).await {
                return Ok(Accepted { placement, call, head });
            }
            let is_upstreams_fault = placement.observed.get().is_some();
            routing.rule_out(&placement);
            placement.settle(UpstreamOutcome::Done(Amounts { requests: 1, ..Amounts::default() })).await;
            if !has_spare || !is_upstreams_fault {
                return Err(NotAccepted::Failed);
            }
            placement = self.place(&routing).await.map_err(|_| NotAccepted::Failed)?;
        }
    }

    async fn place(&self, routing: &Routing) -> Result<Placement, Refusal> {
        if let Some(placement) = routing.plain() {
            return Ok(placement);
        }
        let left = async {
            self.request.hang_up().await;
            Err(Refusal::unavailable())
        };
        race(routing.place(Patience::Queue), left).await
    }

    async fn attempt(&self, placement: &Placement) -> Option<(UpstreamCall, ReplyHead)> {
        let request = self.request;
        let call = self.send(placement);
        let timeout = self.rules.startup_timeout.unwrap_or(placement.destination.upstream.timeout);
        let lost = async {
            placement.keep().await;
            None
        };
        let Some(Ok(head)) = race(host::within(timeout, call.head(request)), lost).await else {
            placement.observed.set(Some(Observation::Failed));
            return None;
        };
        if head.status == 101 {
            placement.observed.set(Some(Observation::Worked));
            return Some((call, head));
        }
        let fault = head.fault_by_status(placement).and_then(|kind| head.fault(request, placement, kind));
        placement.observed.set(fault.map(|fault| fault.observed));
        None
    }

    fn send(&self, placement: &Placement) -> UpstreamCall {
        let Self { request, rules, identity, ask, .. } = self;
        let mut headers = call::request_headers(request, placement, identity).with("upgrade", "websocket");
        let is_own = !placement.destination.upstream.third_party;
        let mut protocols = offered(request);
        protocols.retain(|name| placement.secret.is_none() || !call::chooses_an_account(name));
        let more = [
            ("sec-websocket-protocol", Some(protocols.join(", ")).filter(|list| !list.is_empty())),
            ("x-weir-session", identity.lease.map(public_id).filter(|_| is_own)),
            ("x-weir-session-flags", ask::flags_header(&rules.metadata, &ask.metadata).filter(|_| is_own)),
        ];
        more.iter().for_each(|(name, value)| value.iter().for_each(|value| headers.add(name, value)));
        // The model is the one that was priced, whatever else the query says.
        let others = call::query(request, &request.query, &["model", "deployment", "token"]);
        let mut query = form_urlencoded::Serializer::for_suffix(others, 0);
        let model = placement.model.as_ref().or(ask.origin_model.as_ref());
        query.extend_pairs(model.map(|model| ("model", model)));
        let policy = &request.config.policy;
        let is_another = ask::named_deployment(request).is_some_and(|name| policy.model(&name).name != self.need.model);
        let deployment = if is_another { model.cloned() } else { request.parameter("deployment") };
        query.extend_pairs(deployment.map(|name| ("deployment", name)));
        let path = policy.model(&self.need.model).entry.and_then(|model| model.origin_path.as_ref());
        call::send(request, placement, path.unwrap_or(&rules.origin_path), &query.finish(), &headers, None)
    }
}
