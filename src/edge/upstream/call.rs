//! What an upstream is sent.

use super::head::ReplyHead;
use super::withheld::is_withheld;
use crate::base::id::LeaseId;
use crate::edge::auth::credentials::presented;
use crate::edge::auth::end_user;
use crate::edge::auth::signer::{KEY_PREFIX, TOKEN_PREFIX};
use crate::edge::http::headers::Headers;
use crate::edge::http::request::Request;
use crate::host::{self, io::OriginCall};
use crate::policy::path;
use crate::protocol::principal::is_key_id;
use crate::request::destination::Destination;
use crate::request::job::Fault;
use crate::request::placement::Endpoint;
use js_sys::Array;
use wasm_bindgen::JsValue;

/// Cloudflare gives a call the client's address unless these are set. This is its own stand-in for a Worker's.
const NO_ADDRESS: [(&str, &str); 2] =
    [("cf-connecting-ip", "2a06:98c0:3600::103"), ("x-real-ip", "2a06:98c0:3600::103")];

/// Who a request is from, as the origin is told.
pub struct Identity<'a> {
    pub account: &'a str,
    pub key_id: &'a str,
    /// These two are unknown while the actor cannot be reached.
    pub plan: Option<&'a str>,
    pub lease: Option<LeaseId>,
}

pub fn request_headers(request: &Request, endpoint: &Endpoint, identity: &Identity) -> Headers {
    let upstream = &endpoint.destination.upstream;
    let passes = |name: &str| !is_withheld(name, endpoint) && (name != end_user::HEADER || is_key_id(identity.key_id));
    let mut headers: Headers = request.headers.end_to_end().filter(|(name, _)| passes(name)).collect();
    // Compression would hold a stream's events back, and weir must read the reply anyway.
    headers.add("accept-encoding", "identity");
    if let Some(secret) = &endpoint.secret {
        let scheme = if upstream.token_header == "authorization" { "Bearer " } else { "" };
        headers.add_shown(&upstream.token_header, format_args!("{scheme}{secret}"));
    }
    if upstream.third_party {
        // From anywhere else, a provider that is itself behind Cloudflare would refuse them.
        let is_on_cloudflare = request.headers.get("cf-ray").is_some();
        for (name, value) in NO_ADDRESS.into_iter().filter(|(name, _)| is_on_cloudflare && !passes(name)) {
            headers.add(name, value);
        }
        return headers;
    }
    headers.add("x-request-id", &request.id);
    headers.add("x-weir-account", identity.account);
    headers.add("x-weir-key", identity.key_id);
    if let Some((plan, lease)) = identity.plan.zip(identity.lease) {
        headers.add("x-weir-plan", plan);
        headers.add_shown("x-weir-lease", lease);
    }
    headers
}

/// A query without the client's key and without the parameters named in `dropped`.
pub fn query(request: &Request, query: &str, dropped: &[&str]) -> String {
    let is_secret = |value: &str| {
        value.starts_with(KEY_PREFIX) || value.starts_with(TOKEN_PREFIX) || presented(request).any(|key| key == value)
    };
    let is_kept = |pair: &&str| {
        form_urlencoded::parse(pair.as_bytes()).all(|(name, value)| !dropped.contains(&&*name) && !is_secret(&value))
    };
    query.split('&').filter(is_kept).collect::<Vec<_>>().join("&")
}

pub fn send(
    request: &Request,
    endpoint: &Endpoint,
    path: &str,
    query: &str,
    headers: &Headers,
    body: Option<Array>,
) -> UpstreamCall {
    let Destination { upstream, url, .. } = &*endpoint.destination;
    if request.config.destinations.len() > 1 || !endpoint.is_plain() {
        request.log.attempt(&upstream.name);
    }
    let path = upstream.strip_prefix.as_deref().and_then(|prefix| path::under(path, prefix)).unwrap_or(path);
    let separator = if query.is_empty() { "" } else { "?" };
    let url = [url.as_deref().unwrap_or_default(), &path::encode(path), separator, query].concat();
    let unbound = JsValue::UNDEFINED;
    let service = request.config.service(&endpoint.destination).unwrap_or(&unbound);
    UpstreamCall { exchange: OriginCall::new(service, &request.method, &url, headers.lines(), body), is_open: true }
}

/// Dropping it hangs up, unless its reply has been read to the end.
pub struct UpstreamCall {
    pub exchange: OriginCall,
    pub is_open: bool,
}

impl Drop for UpstreamCall {
    fn drop(&mut self) {
        self.hang_up();
    }
}

impl UpstreamCall {
    pub fn hang_up(&mut self) {
        if std::mem::take(&mut self.is_open) {
            self.exchange.abort();
        }
    }

    pub async fn head(&self, request: &Request) -> Result<ReplyHead, Fault> {
        let text = host::settled(self.exchange.head()).await.map_err(|error| {
            request.log.note(format!("the origin cannot be reached: {}", host::describe(&error)));
            Fault::down("cannot be reached")
        })?;
        let text = text.as_string().unwrap_or_default();
        let (status, headers) = text.split_once('\n').unwrap_or_default();
        Ok(ReplyHead { status: status.parse().unwrap_or(502), headers: Headers::from_lines(headers) })
    }
}
