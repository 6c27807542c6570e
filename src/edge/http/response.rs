//! What serving a request comes to: a response, or a rejection that the router puts in the error envelope.

use super::headers::Headers;
use super::request::Request;
use crate::base::code::Code;
use crate::base::json::{JsonText, to_json};
use crate::base::refusal::Refusal;
use crate::host::io::{JsResponse, Relay, respond};
use crate::protocol::verdict::{Answer, QuotaStatus};
use serde::Serialize;
use std::rc::Rc;
use wasm_bindgen::JsValue;

pub type Handled<T = Response> = Result<T, Box<Rejection>>;

pub struct Response {
    pub status: u16,
    pub headers: Headers,
    content: Content,
    /// What its rate-limit headers are made from.
    pub quota_status: Option<Rc<QuotaStatus>>,
}

enum Content {
    /// Text, bytes, a stream or `null`.
    Body(JsValue),
    Socket(Relay),
}

pub struct Rejection {
    pub refusal: Refusal,
    pub quota_status: Lookup,
    /// The status of the origin's error that is being wrapped.
    pub origin_status: Option<u16>,
    /// For a 405.
    pub allow: Option<String>,
}

/// Whether the caller's account has been asked for its quota status.
pub enum Lookup {
    /// With the model that the request names, if that is known.
    Pending { model: String },
    /// There is none for a key that is not valid, or an account that cannot be reached.
    Done(Option<Rc<QuotaStatus>>),
}

impl Response {
    pub fn new(status: u16, headers: Headers, body: impl Into<JsValue>) -> Self {
        Self { status, headers, content: Content::Body(body.into()), quota_status: None }
    }

    pub fn upgrade(headers: Headers, relay: Relay) -> Self {
        Self { status: 101, headers, content: Content::Socket(relay), quota_status: None }
    }

    /// One that is for this caller alone.
    pub fn json(status: u16, body: &impl Serialize) -> Self {
        Self::new(status, Headers::json().with("cache-control", "no-store"), to_json(body))
    }

    pub fn into_js(self) -> JsResponse {
        match self.content {
            Content::Body(body) => respond(self.status, self.headers.lines(), &body),
            Content::Socket(relay) => relay.upgrade(self.headers.lines()),
        }
    }
}

impl Rejection {
    pub fn new(refusal: Refusal, quota_status: Lookup) -> Box<Self> {
        Box::new(Self { refusal, quota_status, origin_status: None, allow: None })
    }

    /// One about which the account is not to be asked.
    pub fn last_word(refusal: Refusal) -> Box<Self> {
        Self::new(refusal, Lookup::Done(None))
    }

    pub fn wrong_method(allowed: &[&str]) -> Box<Self> {
        let allowed = allowed.join(", ");
        let mut rejection =
            Box::<Self>::from(Refusal::new(Code::MethodNotAllowed, format!("This path takes {allowed}.")));
        rejection.allow = Some(allowed);
        rejection
    }
}

impl From<Refusal> for Box<Rejection> {
    fn from(refusal: Refusal) -> Self {
        Rejection::new(refusal, Lookup::Pending { model: String::new() })
    }
}

/// Gives what the account has said of the caller to a response or a rejection alike.
pub fn with_quota_status(mut handled: Handled, quota_status: Option<Rc<QuotaStatus>>) -> Handled {
    match &mut handled {
        Ok(response) => response.quota_status = quota_status,
        Err(rejection) => rejection.quota_status = Lookup::Done(quota_status),
    }
    handled
}

/// The response to a command that the account answers with a body, after `edit`.
pub fn from_answer(answer: Answer, edit: impl FnOnce(JsonText) -> JsonText) -> Handled {
    let response = answer.reply.into_data().map(|data| Response::json(200, &edit(data)));
    with_quota_status(response.map_err(Into::into), answer.quota_status.map(Rc::new))
}

pub fn expect_get(request: &Request) -> Handled<()> {
    if request.is_read() { Ok(()) } else { Err(Rejection::wrong_method(&["GET", "HEAD"])) }
}
