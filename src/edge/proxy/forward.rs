//! Sends a request to one upstream, and reads its reply until that is known to be one to pass on.

use super::inspect::{ParsedRequest, Payload, Priced};
use super::reply_body::{Broken, ReplyBody};
use crate::base::boxed::boxed;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::edge::body::Body;
use crate::edge::http::headers::Headers;
use crate::edge::upstream::call::{self, Identity, UpstreamCall};
use crate::edge::upstream::head::{ReplyHead, party};
use crate::edge::world::Reservation;
use crate::host::{self, race};
use crate::meter::{
    Charge, Ending, Form, OpeningState, Quote, ReplyEnd, ReplyMeter, Rewrite, body_matters, error_message,
};
use crate::request::job::{Fault, Job, Retry, Terms};
use crate::request::placement::Endpoint;
use std::future::pending;

pub struct Forward<'a> {
    pub reservation: &'a Reservation,
    pub parsed: &'a ParsedRequest<'a>,
    pub identity: &'a Identity<'a>,
    /// With its name as the upstream must get it.
    pub fallback: Option<Box<(Priced<'a>, &'a str)>>,
}

pub struct Answered {
    pub head: ReplyHead,
    /// For the client.
    pub headers: Headers,
    pub body: ReplyBody,
}

impl Job for Forward<'_> {
    type Reply = Answered;

    fn terms(&self) -> Terms<'_> {
        self.parsed.terms(self.priced())
    }

    /// It fails if the body is no longer kept.
    fn send(&self, to: &Endpoint, retry: Retry) -> Result<impl Future<Output = Result<Answered, Fault>>, Refusal> {
        let request = &self.reservation.world;
        let rename = to.model.as_deref().or(self.fallback.as_ref().map(|fallback| fallback.1));
        let Rewrite { path, query, model_in_body } = self.parsed.parts().rewrite(&self.parsed.priced.model, rename);
        let cap = self.priced().quote.cap.filter(|_| !request.config.policy.shadow).map(|cap| cap.sent);
        let pieces = |Payload { body, inspection }: &Payload| {
            body.pieces(&inspection.splices_with_cap(model_in_body.as_deref(), cap))
        };
        let pieces = self.parsed.payload.as_ref().map(pieces).transpose()?;
        let query = call::query(request, &query, &[]);
        Ok(self.receive(call::send(request, to, &path, &query, &self.headers(to), pieces), to, retry))
    }

    fn fallback(&self) -> Option<Self> {
        let name = self.parsed.fallback_name().filter(|_| self.parsed.body().is_some_and(Body::is_kept))?;
        let parts = self.parsed.parts();
        let model = parts.policy.model(name);
        let mut quote = Quote::for_fallback(&parts, &model).ok()?;
        quote.keep_within(self.parsed.priced.demand.output);
        let name = model.forward_as.unwrap_or(name);
        let priced = Priced::new(&parts, model, quote, &self.parsed.priced.demand.user);
        Some(Self { fallback: Some(Box::new((priced, name))), ..*self })
    }

    fn charge_unanswered(&self, ending: Ending) -> Option<Charge> {
        self.priced().quote.charge(&self.reservation.world.config.policy, None, ending)
    }

    async fn displaced(&self) -> Refusal {
        match self.parsed.body() {
            Some(body) => body.queued(&self.reservation.world).await,
            None => pending().await,
        }
    }
}

impl Forward<'_> {
    fn priced(&self) -> &Priced<'_> {
        self.fallback.as_ref().map_or(&self.parsed.priced, |fallback| &fallback.0)
    }

    async fn receive(&self, call: UpstreamCall, from: &Endpoint, retry: Retry) -> Result<Answered, Fault> {
        let request = &self.reservation.world;
        let head = match self.parsed.body() {
            Some(body) => race(call.head(request), self.upload(&call, body, retry)).await,
            None => call.head(request).await,
        };
        self.parsed.body().into_iter().for_each(|body| put_away(body, retry));
        let head = head?;
        let (mut body, headers) = ReplyBody::new(self.reservation, &self.priced().quote, from, call, &head);

        let may_go_elsewhere = retry == Retry::Failover || retry == Retry::Fallback && !from.is_plain();
        let fault = match head.status {
            200..300 if !(may_go_elsewhere && body.is_text()) => None,
            200..300 => boxed(self.fault_in_success(&head, &mut body, from)).await,
            _ => boxed(self.fault_in_error(&head, &mut body, from)).await,
        };
        fault.map_or(Ok(Answered { head, headers, body }), Err)
    }

    /// Any upstream's 200 may fail before its output.
    async fn fault_in_success(&self, head: &ReplyHead, body: &mut ReplyBody, from: &Endpoint) -> Option<Fault> {
        self.reservation.progress();
        let mut opening = self.priced().quote.opening(head.headers.get("content-type"));
        match body.read_opening(&mut opening).await.map(|()| opening.state()) {
            Ok(OpeningState::Ended(ReplyEnd::Failed)) => {
                head.fault(&self.reservation.world, from, &opening.error(), false)
            }
            Ok(OpeningState::Ended(_)) | Err(Broken) => Some(Fault::down("broke off")),
            Ok(_) => None,
        }
    }

    async fn fault_in_error(&self, head: &ReplyHead, body: &mut ReplyBody, from: &Endpoint) -> Option<Fault> {
        let mut text = Vec::new();
        if body_matters(head.status, party(from)) {
            self.reservation.progress();
            text = body.read_error(head.status).await;
        }
        let report = ReplyMeter::error_in(&text);
        let fault = head.fault(&self.reservation.world, from, &report, body.has_quoted_credential());
        // A client would retry a 5xx as it is, where on a 400 it shortens its prompt.
        fault.or_else(|| {
            (head.status >= 500).then(|| {
                let message = error_message(&text).unwrap_or_else(|| "The request is too long for this model.".into());
                Fault { observed: None, refusal: Refusal::new(Code::OriginRejected, message) }
            })
        })
    }

    /// Gives up the body's memory as soon as it has been sent. It never ends.
    async fn upload<T>(&self, call: &UpstreamCall, body: &Body, retry: Retry) -> T {
        if let Some(sending) = call.exchange.sending() {
            if retry == Retry::Never {
                body.forget();
            }
            _ = race(host::settled(sending), body.sending()).await;
            self.reservation.progress();
        }
        put_away(body, retry);
        pending().await
    }

    fn headers(&self, to: &Endpoint) -> Headers {
        let request = &self.reservation.world;
        let mut headers = call::request_headers(request, to, self.identity);
        // The origin must read as JSON in UTF-8 whatever weir has read so.
        let declared = request.headers.get("content-type");
        let is_json = self.parsed.inspection().is_some_and(|inspection| inspection.form == Form::Json);
        let content_type =
            if is_json { declared.filter(|kind| says_utf8_json(kind)).or(Some("application/json")) } else { declared };
        content_type.iter().for_each(|kind| headers.add("content-type", kind));
        headers
    }
}

fn put_away(body: &Body, retry: Retry) {
    match retry {
        Retry::Failover | Retry::Fallback => body.keep_as_spare(),
        Retry::Never => body.release(),
    }
}

fn says_utf8_json(content_type: &str) -> bool {
    let lower = content_type.to_ascii_lowercase();
    let (kind, parameters) = lower.split_once(';').unwrap_or((&lower, ""));
    (kind.trim() == "application/json" || kind.trim().ends_with("+json"))
        && (!parameters.contains("charset") || parameters.contains("utf-8"))
}
