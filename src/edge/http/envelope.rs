//! Every error that weir makes, as a reply.

use super::dialect::{Dialect, google_details, google_status};
use super::headers::Headers;
use super::request::{Request, request_id};
use super::response::{Lookup, Rejection, Response};
use crate::base::code::Code;
use crate::base::json::to_json;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::host::{self, io::JsResponse};
use crate::policy::settings::Family;
use serde::Serialize;
use wasm_bindgen::prelude::wasm_bindgen;

/// The official SDKs would sleep through a longer wait without a word.
const LONGEST_RETRY: Millis = Millis::MINUTE;

/// A message gives a longer wait in words.
const LONGEST_IN_SECONDS: Millis = Millis::seconds(120);

#[derive(Default, Serialize)]
struct Envelope<'a> {
    /// These two for Anthropic's clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    r#type: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    request_id: Option<&'a str>,
    error: Error<'a>,
}

#[derive(Default, Serialize)]
struct Error<'a> {
    r#type: &'a str,
    code: &'a str,
    message: &'a str,
    request_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    param: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u64>,
    /// These two for Google's.
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    details: Option<serde_json::Value>,
}

pub fn wrap(request: &Request, rejection: Rejection) -> Response {
    let refusal = &rejection.refusal;
    let quota_status = if let Lookup::Done(quota_status) = rejection.quota_status { quota_status } else { None };
    let policy = &request.config.policy;
    let rewording = policy.rewordings.iter().find(|rewording| rewording.of == refusal.code);
    let (status, kind, code) = refusal.code.parts();
    let code = rewording.and_then(|own| own.code.as_deref()).unwrap_or(code);
    let wait = refusal.wait.map(|wait| wait.max(Millis(1)));

    let mut headers = Headers::json().with("cache-control", "no-store");
    if let Some(wait) = wait {
        headers.add_shown("retry-after", wait.ceil_seconds());
        headers.add_shown("retry-after-ms", wait.0);
    }
    if wait > Some(LONGEST_RETRY)
        || matches!(refusal.code, Code::TooManySessions | Code::Conflict | Code::NotReplayable)
    {
        headers.add("x-should-retry", "false");
    }
    if refusal.code == Code::InvalidApiKey {
        headers.add("www-authenticate", "Bearer");
    }
    if let Some(allowed) = &rejection.allow {
        headers.add("allow", allowed);
    }
    if policy.responses.sends(Family::Brand) && (quota_status.is_some() || refusal.code.is_limiting()) {
        headers.add_shown(format_args!("x-{}-ratelimit-code", policy.responses.brand), code);
    }
    let status = rewording.and_then(|own| own.status).or(rejection.origin_status).unwrap_or(status);

    let message = message(refusal, rewording.and_then(|own| own.message.as_deref()));
    let dialect = Dialect::of(request);
    let error = Error {
        r#type: rewording.and_then(|own| own.kind.as_deref()).unwrap_or(kind),
        code,
        message: &message,
        request_id: &request.id,
        limit: refusal.limit.as_deref(),
        param: refusal.param.as_deref(),
        retry_after: wait.map(Millis::ceil_seconds),
        status: (dialect == Dialect::Google).then(|| google_status(status)),
        details: wait.filter(|_| dialect == Dialect::Google).map(google_details),
    };
    let mut envelope = Envelope { error, ..Envelope::default() };
    if dialect == Dialect::Anthropic {
        envelope.r#type = Some("error");
        envelope.request_id = Some(&request.id);
        headers.add("request-id", &request.id);
    }
    let mut response = Response::new(status, headers, to_json(&envelope));
    response.quota_status = quota_status;
    response
}

fn message(refusal: &Refusal, template: Option<&str>) -> String {
    let tenths = refusal.wait.map(|wait| wait.0.div_ceil(100).max(1)).map(|n| format!("{}.{}", n / 10, n % 10));
    let own = match (refusal.code, refusal.wait.zip(tenths.as_ref())) {
        (_, None) => refusal.message.clone(),
        (Code::ConcurrentLimitExceeded | Code::QueueFull | Code::QueueTimeout, Some((wait, _)))
            if wait > LONGEST_IN_SECONDS =>
        {
            format!("{} One should be free in about {}.", refusal.message, in_words(wait))
        }
        (_, Some((wait, _))) if wait > LONGEST_IN_SECONDS => {
            format!("{} Try again in about {}.", refusal.message, in_words(wait))
        }
        (Code::ConcurrentLimitExceeded | Code::QueueFull | Code::QueueTimeout, Some((wait, _))) => {
            format!("{} One should be free in about {}s.", refusal.message, wait.ceil_seconds())
        }
        (_, Some((_, tenths))) => format!("{} Try again in {tenths}s.", refusal.message),
    };
    let Some(template) = template else { return own };
    // One pass, so that braces in a caller's own text are not read as placeholders.
    let mut pieces = template.split('{');
    let start = pieces.next().unwrap_or_default().to_string();
    pieces.fold(start, |text, piece| {
        let (value, rest) = match piece.split_once('}') {
            Some(("limit", rest)) => (refusal.limit.as_deref(), rest),
            Some(("param", rest)) => (refusal.param.as_deref(), rest),
            Some(("wait", rest)) => (tenths.as_deref(), rest),
            Some(("message", rest)) => (Some(own.as_str()), rest),
            _ => (Some("{"), piece),
        };
        text + value.unwrap_or_default() + rest
    })
}

/// Such as `5 hours 20 minutes`, rounded up.
fn in_words(wait: Millis) -> String {
    let minutes = wait.0.div_ceil(Millis::MINUTE.0);
    let hours = wait.0.div_ceil(Millis::HOUR.0);
    let parts = if hours > 48 {
        [(hours / 24, "day"), (hours % 24, "hour")]
    } else {
        [(minutes / 60, "hour"), (minutes % 60, "minute")]
    };
    let words = parts.into_iter().filter(|(count, _)| *count > 0);
    words
        .map(|(count, unit)| format!("{count} {unit}{}", if count == 1 { "" } else { "s" }))
        .collect::<Vec<_>>()
        .join(" ")
}

/// For when there is no policy or secret to work with, or the request was lost in a panic.
#[wasm_bindgen]
pub fn internal_error(cause: &str) -> JsResponse {
    let (status, r#type, code) = Code::Internal.parts();
    let id = request_id(host::now());
    host::log_error(cause, Some(&id));
    let message = "The limiter has failed. Its log says why.";
    let error = Error { r#type, code, message, request_id: &id, ..Error::default() };
    let body = to_json(&Envelope { error, ..Envelope::default() });
    host::io::respond(status, Headers::json().with("x-request-id", &id).lines(), &body.into())
}
