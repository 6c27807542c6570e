//! One request: what the client sent, and what has been learnt while serving it.

use super::config::Config;
use super::headers::Headers;
use super::log::LogLine;
use super::{Handled, cors, rate_headers};
use crate::account::verdict::{Refusal, Standing};
use crate::host;
use crate::host::io::{Client, Response, respond};
use crate::policy::errors::Code;
use crate::policy::units::Millis;
use serde_json::Value as Json;
use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use wasm_bindgen::JsValue;

/// Its log line is written when the last part of the work lets go of it.
pub struct Call {
    pub config: Rc<Config>,
    pub client: Client,
    pub id: String,
    pub started: Millis,
    pub method: String,
    /// The scheme and the host that the client used.
    pub site: String,
    /// As it was sent.
    pub path: String,
    pub query: String,
    pub headers: Headers,
    notes: RefCell<Notes>,
}

#[derive(Default)]
pub struct Notes {
    pub log: LogLine,
    /// The account's actor has been asked, or need not be.
    pub has_asked: bool,
    pub standing: Option<Standing>,
    /// The route's name and its limits.
    pub limited_by: Option<(String, Vec<String>)>,
    pub max_body: Option<usize>,
    pub audience: cors::Audience,
    /// For a 405.
    pub allow: Option<String>,
    /// The status of the origin's error that is being wrapped.
    pub origin_status: Option<u16>,
}

impl Call {
    pub fn new(config: Rc<Config>, client: Client, head: &str) -> Self {
        let mut lines = head.splitn(3, '\n');
        let mut line = || lines.next().unwrap_or_default();
        let (method, url, headers) = (line(), line(), Headers::from_lines(line()));
        let url = url.split('#').next().unwrap_or(url);
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let path_start = url.match_indices('/').nth(2).map_or(url.len(), |(index, _)| index);
        let (site, path) = url.split_at_checked(path_start).unwrap_or((url, "/"));
        let started = host::now();
        let (method, site, path, query) = (method.into(), site.into(), path.into(), query.into());
        Self {
            config,
            client,
            id: request_id(started),
            started,
            method,
            site,
            path,
            query,
            headers,
            notes: RefCell::default(),
        }
    }

    /// Must not be held across an `await`.
    pub fn notes(&self) -> RefMut<'_, Notes> {
        self.notes.borrow_mut()
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        form_urlencoded::parse(self.query.as_bytes()).find(|(own, _)| own == name).map(|(_, value)| value.into())
    }

    pub fn is_upgrade(&self) -> bool {
        self.method == "GET" && self.headers.get("upgrade").is_some_and(|to| to.eq_ignore_ascii_case("websocket"))
    }

    pub fn wrong_method(&self, allowed: &[&str]) -> Refusal {
        let allowed = allowed.join(", ");
        let refusal = Refusal::new(Code::MethodNotAllowed, format!("This path takes {allowed}."));
        self.notes().allow = Some(allowed);
        refusal
    }

    pub fn is_read(&self) -> bool {
        matches!(&*self.method, "GET" | "HEAD")
    }

    pub fn expect_get(&self) -> Handled<()> {
        if self.is_read() { Ok(()) } else { Err(self.wrong_method(&["GET", "HEAD"])) }
    }

    /// Ends when the client has hung up.
    pub async fn hang_up(&self) {
        _ = host::settled(self.client.gone()).await;
    }

    /// Runs `work` on its own, and keeps the request alive for it after the reply has left.
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        self.client.wait_until(&host::spawn(async {
            work.await;
            Ok(JsValue::UNDEFINED)
        }));
    }

    /// Adds the headers that every reply has.
    pub fn complete(&self, status: u16, mut headers: Headers) -> Headers {
        let mut notes = self.notes();
        notes.log.status = status;
        headers.add("x-request-id", &self.id);
        if let Some(standing) = &notes.standing {
            rate_headers::add(&mut headers, &self.config.policy, standing, self.started);
        }
        cors::add(&mut headers, self, notes.audience);
        headers
    }

    pub fn respond(&self, status: u16, headers: Headers, body: &JsValue) -> Response {
        respond(status, self.complete(status, headers).lines(), body)
    }

    /// A reply that is for this caller alone.
    pub fn json(&self, status: u16, body: &Json) -> Response {
        self.respond(status, Headers::json().with("cache-control", "no-store"), &body.to_string().into())
    }
}

pub fn request_id(now: Millis) -> String {
    format!("req_{}", host::new_id(now))
}

impl Drop for Call {
    fn drop(&mut self) {
        super::log::write(self, &self.notes());
    }
}
