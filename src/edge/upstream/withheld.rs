//! The request headers that an upstream does not get. Headers of no known meaning pass.

use crate::edge::auth::credentials::KEY_HEADERS;
use crate::edge::auth::end_user;
use crate::request::placement::Endpoint;

#[derive(Clone, Copy, PartialEq)]
enum KeptFrom {
    /// weir sets it itself, or it would let the upstream take a request for another route.
    Everyone,
    /// It tells of the client or of its way here. Anthropic answers 401 to an `Origin`, and blames the credential.
    ThirdParties,
    /// It chooses which of the operator's organisations, projects or customers the credential acts for.
    Credentials,
}

/// A name that ends in `*` is a prefix. An upstream's `forward_headers` lets through any but those kept from everyone.
const WITHHELD: &[(&str, KeptFrom)] = {
    use KeptFrom::*;
    &[
        ("accept-encoding", Everyone),
        ("content-encoding", Everyone),
        ("content-type", Everyone),
        ("expect", Everyone),
        ("host", Everyone),
        ("sec-websocket-*", Everyone),
        ("x-http-method", Everyone),
        ("x-http-method-override", Everyone),
        ("x-method-override", Everyone),
        ("x-original-url", Everyone),
        ("x-rewrite-url", Everyone),
        // A browser's.
        ("anthropic-dangerous-direct-browser-access", ThirdParties),
        ("cookie", ThirdParties),
        ("dnt", ThirdParties),
        ("origin", ThirdParties),
        ("referer", ThirdParties),
        ("sec-*", ThirdParties),
        // Proxies'.
        ("cf-*", ThirdParties),
        ("forwarded", ThirdParties),
        ("true-client-ip", ThirdParties),
        ("x-client-ip", ThirdParties),
        ("x-forwarded-*", ThirdParties),
        ("x-real-ip", ThirdParties),
        (end_user::HEADER, ThirdParties),
        // Providers'.
        ("anthropic-organization-id", Credentials),
        ("anthropic-user-profile-id", Credentials),
        ("anthropic-workspace-id", Credentials),
        ("openai-organization", Credentials),
        ("openai-project", Credentials),
        ("x-goog-user-project", Credentials),
        ("x-hf-bill-to", Credentials),
    ]
};

/// `name` is in lower case.
pub fn is_withheld(name: &str, to: &Endpoint) -> bool {
    let upstream = &to.destination.upstream;
    let is_named = |pattern: &str| pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start));
    let is_forwarded = || upstream.forward_headers.iter().any(|own| own == name);
    match WITHHELD.iter().find(|(pattern, _)| is_named(pattern)).map(|(_, kept_from)| kept_from) {
        _ if KEY_HEADERS.contains(&name) || name == upstream.token_header => true,
        Some(KeptFrom::Everyone) => true,
        Some(KeptFrom::ThirdParties) => upstream.third_party && !is_forwarded(),
        Some(KeptFrom::Credentials) => (upstream.third_party || to.secret.is_some()) && !is_forwarded(),
        None => false,
    }
}

/// A browser's WebSocket can set no headers, so it offers `NAME.VALUE` as a subprotocol.
pub fn is_withheld_protocol(protocol: &str, to: &Endpoint) -> bool {
    protocol.split_once('.').is_some_and(|(name, _)| is_withheld(&name.to_ascii_lowercase(), to))
}
