//! Opens a session's socket to one upstream.

use super::ask;
use crate::base::refusal::Refusal;
use crate::edge::auth::credentials::{KEY_PROTOCOL, protocols};
use crate::edge::http::request::Request;
use crate::edge::upstream::call::{self, Identity, UpstreamCall};
use crate::edge::upstream::head::{ERROR_WAIT, LONGEST_ERROR, ReplyHead, party};
use crate::edge::upstream::withheld::is_withheld_protocol;
use crate::host;
use crate::meter::{ReplyMeter, body_matters};
use crate::policy::route::HangUp;
use crate::policy::sessions::Sessions;
use crate::protocol::command::Demand;
use crate::protocol::session::{SessionAsk, public_id};
use crate::request::job::{Fault, Job, Retry, Terms, origin_error};
use crate::request::placement::Endpoint;
use js_sys::Uint8Array;

pub struct Dial<'a> {
    pub request: &'a Request,
    pub rules: &'a Sessions,
    pub identity: Identity<'a>,
    pub ask: &'a SessionAsk,
    pub demand: Demand,
}

/// The client's subprotocols, without the one that holds its key.
pub fn offered(request: &Request) -> Vec<&str> {
    protocols(&request.headers).filter(|name| !name.starts_with(KEY_PROTOCOL)).collect()
}

impl Job for Dial<'_> {
    type Reply = (UpstreamCall, ReplyHead);

    fn terms(&self) -> Terms<'_> {
        Terms {
            demand: &self.demand,
            targets: self.request.config.policy.model(&self.demand.model).upstreams(&self.rules.upstreams),
            sticky: false,
            hang_up: HangUp::Stop,
            timeout: self.rules.startup_timeout,
            has_fallback: false,
            idempotency_key: None,
            session: Some(self.ask),
        }
    }

    fn send(&self, to: &Endpoint, _: Retry) -> Result<impl Future<Output = Result<Self::Reply, Fault>>, Refusal> {
        let call = self.upgrade(to);
        Ok(async move {
            let head = call.head(self.request).await?;
            if head.status == 101 {
                return Ok((call, head));
            }
            let mut body = Vec::new();
            if body_matters(head.status, party(to)) {
                let read = host::within(ERROR_WAIT, host::io::chunk(call.exchange.read(LONGEST_ERROR))).await;
                body.extend(read.and_then(Result::ok).flatten().iter().flat_map(Uint8Array::to_vec));
            }
            let report = ReplyMeter::error_in(&body);
            let fault = head.fault(self.request, to, &report, false);
            Err(fault.unwrap_or_else(|| Fault { observed: None, refusal: origin_error("takes no WebSocket here") }))
        })
    }
}

impl Dial<'_> {
    fn upgrade(&self, to: &Endpoint) -> UpstreamCall {
        let Self { request, rules, identity, ask, .. } = self;
        let mut headers = call::request_headers(request, to, identity).with("upgrade", "websocket");
        let is_own = !to.destination.upstream.third_party;
        let mut protocols = offered(request);
        protocols.retain(|name| !is_withheld_protocol(name, to));
        let more = [
            ("sec-websocket-protocol", Some(protocols.join(", ")).filter(|list| !list.is_empty())),
            ("x-weir-session", identity.lease.map(public_id).filter(|_| is_own)),
            ("x-weir-session-flags", ask::flags_header(&rules.metadata, &ask.metadata).filter(|_| is_own)),
        ];
        more.iter().for_each(|(name, value)| value.iter().for_each(|value| headers.add(name, value)));
        // The model is the one that was priced, whatever else the query says.
        let others = call::query(request, &request.query, &["model", "deployment", "token"]);
        let mut query = form_urlencoded::Serializer::for_suffix(others, 0);
        let model = to.model.as_ref().or(ask.origin_model.as_ref());
        query.extend_pairs(model.map(|model| ("model", model)));
        let policy = &request.config.policy;
        let is_another =
            ask::named_deployment(request).is_some_and(|name| policy.model(&name).name != self.demand.model);
        let deployment = if is_another { model.cloned() } else { request.parameter("deployment") };
        query.extend_pairs(deployment.map(|name| ("deployment", name)));
        let path = policy.model(&self.demand.model).entry.and_then(|model| model.origin_path.as_ref());
        call::send(request, to, path.unwrap_or(&rules.origin_path), &query.finish(), &headers, None)
    }
}
