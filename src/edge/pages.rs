//! The dashboard and the public limits page. Their files are compiled in, and load nothing from other hosts.

use super::call::Call;
use super::headers::Headers;
use crate::host::io::Response;
use crate::policy::endpoints::{ASSETS, Endpoint};
use crate::policy::path;

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../dashboard/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files!["admin.html", "limits.html"];

const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The page at `endpoint`, or the file that `rest` names under it.
pub fn serve(call: &Call, endpoint: Endpoint, rest: &str) -> Option<Response> {
    let name = match rest {
        "" | "/" if endpoint == Endpoint::Admin => "admin.html",
        "" => "limits.html",
        _ => rest.strip_prefix(ASSETS).filter(|name| !name.ends_with(".html"))?,
    };
    let (_, text) = FILES.iter().find(|(own, _)| *own == name)?;
    let (kind, text) = match name.rsplit('.').next() {
        Some("html") => ("text/html; charset=utf-8", with_paths(call, endpoint, text)),
        Some("css") => ("text/css; charset=utf-8", text.to_string()),
        _ => ("text/javascript; charset=utf-8", text.to_string()),
    };
    let headers: Headers = [
        ("content-type", kind),
        ("content-security-policy", CONTENT_POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cache-control", "no-cache"),
    ]
    .into_iter()
    .collect();
    Some(call.respond(200, headers, &text.into()))
}

/// Fills in where the policy has put the endpoints; one that is turned off is left empty.
fn with_paths(call: &Call, own: Endpoint, page: &str) -> String {
    let places = [("{{base}}", own), ("{{tiers}}", Endpoint::Tiers), ("{{auth_limits}}", Endpoint::AuthLimits)];
    places.into_iter().fold(page.into(), |page, (placeholder, endpoint)| {
        let path = call.config.policy.endpoints.path(endpoint).unwrap_or_default();
        page.replace(placeholder, &path::encode(path).replace('&', "&amp;"))
    })
}
