//! The head of an upstream's reply: whether it is a fault, and what of it a client may see.

use super::redact::Redactor;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::edge::http::headers::Headers;
use crate::edge::http::rate_headers;
use crate::edge::http::request::Request;
use crate::host;
use crate::lease::lifetime::LONGEST_HOLD;
use crate::meter::OriginFault;
use crate::protocol::upstream::{Observation, out_of_service};
use crate::request::job::{Fault, ReplyTerms, origin_error};
use crate::request::placement::Endpoint;

/// Beside those that begin with `content-`.
const FROM_A_THIRD_PARTY: [&str; 11] = [
    "accept-ranges",
    "age",
    "cache-control",
    "etag",
    "expires",
    "last-modified",
    "location",
    "vary",
    "openai-processing-ms",
    "server-timing",
    "x-envoy-upstream-service-time",
];
const ABOUT_THE_OPERATOR: [&str; 6] = [
    "openai-organization",
    "openai-project",
    "anthropic-organization-",
    "anthropic-workspace-",
    "anthropic-ratelimit-",
    "x-ratelimit-",
];

pub struct ReplyHead {
    pub status: u16,
    pub headers: Headers,
}

impl ReplyHead {
    /// What the status alone says, if the reply is one that clients must not see.
    pub fn fault_by_status(&self, endpoint: &Endpoint) -> Option<OriginFault> {
        match self.status {
            429 => Some(OriginFault::RateLimited(None)),
            401 if endpoint.secret.is_some() || endpoint.destination.upstream.third_party => {
                Some(OriginFault::Credential)
            }
            ..200 | 500.. => Some(OriginFault::Unavailable),
            _ => None,
        }
    }

    /// `None` if the fault is the caller's own.
    pub fn fault(&self, request: &Request, endpoint: &Endpoint, kind: OriginFault) -> Option<Fault> {
        let wait = self.retry_after(host::now());
        let refused = |cause: &str| {
            let Endpoint { destination, credential, .. } = endpoint;
            if destination.upstream.third_party {
                let secret = if credential.is_empty() { "its credential" } else { credential };
                let message =
                    format!("the upstream {} {cause} {secret}, with status {}", destination.upstream.name, self.status);
                host::log_error(&message, Some(&request.id));
            }
            Fault {
                observed: Some(Observation::CredentialRefused),
                refusal: origin_error("refused the limiter's own credentials"),
            }
        };
        Some(match kind {
            OriginFault::Caller => return None,
            OriginFault::Credential => refused("refused"),
            OriginFault::Billing => refused("has no money or quota left for"),
            OriginFault::RateLimited(in_body) => {
                let wait = wait.or(in_body).unwrap_or(Millis::seconds(1));
                Fault { observed: Some(Observation::RateLimited(wait)), refusal: out_of_service(wait) }
            }
            OriginFault::Unavailable => {
                let what = if (200..300).contains(&self.status) {
                    "answered with an error".into()
                } else {
                    format!("answered with status {}", self.status)
                };
                Fault { observed: Some(Observation::Failed), refusal: Refusal { wait, ..origin_error(&what) } }
            }
        })
    }

    /// Those that go on to the client. `is_decoded` says that weir undoes the reply's encoding.
    pub fn passed_on(&self, request: &Request, endpoint: &Endpoint, is_decoded: bool) -> Headers {
        let upstream = &endpoint.destination.upstream;
        let passes = |name: &str| match name {
            "content-encoding" => !is_decoded,
            _ if name.starts_with("access-control-")
                || rate_headers::replaces(&request.config.policy.responses, name) =>
            {
                false
            }
            _ if upstream.pass_headers.iter().any(|own| own == name) => true,
            _ if upstream.third_party => name.starts_with("content-") || FROM_A_THIRD_PARTY.contains(&name),
            _ => endpoint.secret.is_none() || !ABOUT_THE_OPERATOR.iter().any(|start| name.starts_with(start)),
        };
        let headers: Headers = self.headers.end_to_end().filter(|(name, _)| passes(name)).collect();
        match &endpoint.secret {
            Some(secret) => Redactor::new(secret).mask_values(headers),
            None => headers,
        }
    }

    fn span(&self, name: &str, unit: f64) -> Option<Millis> {
        let number: f64 = self.headers.get(name)?.parse().ok()?;
        (number.is_finite() && number >= 0.0).then(|| Millis((number * unit).ceil() as u64))
    }

    fn retry_after(&self, now: Millis) -> Option<Millis> {
        let until_date = || {
            let date = chrono::DateTime::parse_from_rfc2822(self.headers.get("retry-after")?).ok()?;
            Some(Millis(date.timestamp_millis().try_into().ok()?) - now)
        };
        let wait = self.span("retry-after-ms", 1.0).or_else(|| self.span("retry-after", 1e3)).or_else(until_date)?;
        Some(wait.min(Millis::DAY.times(366))).filter(|wait| !wait.is_zero())
    }

    pub fn terms(&self, request: &Request, endpoint: &Endpoint) -> ReplyTerms {
        let is_success = self.status < 300;
        if endpoint.destination.upstream.third_party {
            return ReplyTerms { is_success, ..ReplyTerms::default() };
        }
        let cost = self.headers.get("x-weir-cost").map(|text| text.parse().ok().and_then(Micros::charge_from_usd));
        let hold = self.headers.get("x-weir-hold").map(|_| self.span("x-weir-hold", 1e3));
        for (name, is_unreadable) in [("X-Weir-Cost", cost == Some(None)), ("X-Weir-Hold", hold == Some(None))] {
            if is_unreadable {
                request.log.note(format!("the origin's {name} is not a number in range, and was ignored"));
            }
        }
        let hold = hold.flatten().filter(|hold| !hold.is_zero()).map(|hold| hold.min(LONGEST_HOLD));
        ReplyTerms { is_success, cost: cost.flatten(), hold }
    }
}
