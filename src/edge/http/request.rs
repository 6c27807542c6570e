//! One request, as the client sent it. Nothing here changes while it is served, but the log line, which nobody reads.

use super::headers::Headers;
use crate::base::json::to_json;
use crate::base::units::Millis;
use crate::edge::config::Config;
use crate::host;
use crate::host::io::Client;
use crate::overview;
use crate::request::log::Log;
use std::net::IpAddr;
use std::rc::Rc;
use wasm_bindgen::JsValue;

pub struct Request {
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
    /// `?key=`.
    pub key_parameter: Option<String>,
    pub headers: Headers,
    pub log: Log,
}

impl Request {
    pub fn new(config: Rc<Config>, client: Client, head: &str) -> Self {
        let (method, rest) = head.split_once('\n').unwrap_or_default();
        let (url, headers) = rest.split_once('\n').unwrap_or_default();
        let url = url.split('#').next().unwrap_or(url);
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let path_start = url.match_indices('/').nth(2).map_or(url.len(), |(index, _)| index);
        let (site, path) = url.split_at_checked(path_start).unwrap_or((url, "/"));
        let started = host::now();
        Self {
            config,
            client,
            id: request_id(started),
            started,
            method: method.into(),
            site: site.into(),
            path: path.into(),
            query: query.into(),
            key_parameter: parameter_in(query, "key"),
            headers: Headers::from_lines(headers),
            log: Log::default(),
        }
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        parameter_in(&self.query, name)
    }

    /// The client's IPv4 address or IPv6 /64, in one spelling. Empty where the runtime gives none.
    pub fn network(&self) -> String {
        let address = self.headers.get("cf-connecting-ip").and_then(|text| text.parse::<IpAddr>().ok());
        match address.map(|address| address.to_canonical()) {
            Some(IpAddr::V4(address)) => address.to_string(),
            Some(IpAddr::V6(address)) => format!("{:016x}", address.to_bits() >> 64),
            None => String::new(),
        }
    }

    pub fn is_upgrade(&self) -> bool {
        self.method == "GET" && self.headers.get("upgrade").is_some_and(|to| to.eq_ignore_ascii_case("websocket"))
    }

    pub fn is_read(&self) -> bool {
        matches!(&*self.method, "GET" | "HEAD")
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
}

fn parameter_in(query: &str, name: &str) -> Option<String> {
    form_urlencoded::parse(query.as_bytes()).find(|(own, _)| own == name).map(|(_, value)| value.into())
}

pub fn request_id(now: Millis) -> String {
    format!("req_{}", host::new_id(now))
}

/// The log line is written when the last part of the work lets go of its request.
impl Drop for Request {
    fn drop(&mut self) {
        let now = host::now();
        let line = self.log.finish(&self.id, &self.method, self.started, now);
        if self.config.policy.overview {
            overview::requests::count_request(&line, now);
            overview::report(&self.config.directory, now).iter().for_each(|report| self.client.wait_until(report));
        }
        host::log_request(&to_json(&line), &self.config.analytics);
    }
}
