//! The head of an upstream's reply: whether it is a fault, and what of it a client may see.

use super::redact::Redactor;
use crate::base::units::{Micros, Millis};
use crate::edge::http::headers::Headers;
use crate::edge::http::rate_headers;
use crate::edge::http::request::Request;
use crate::host;
use crate::lease::lifetime::LONGEST_HOLD;
use crate::meter::{Blame, ErrorReport, Evidence, Party};
use crate::request::job::{Fault, ReplyTerms};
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

/// How much of an error's body is read to learn whose fault it is, and how long failover waits for that.
pub const LONGEST_ERROR: usize = 16 << 10;
pub const ERROR_WAIT: Millis = Millis::seconds(2);

pub fn party(endpoint: &Endpoint) -> Party {
    match (endpoint.destination.upstream.third_party, &endpoint.secret) {
        (true, _) => Party::Third,
        (false, Some(_)) => Party::OwnWithCredential,
        (false, None) => Party::Own,
    }
}

pub struct ReplyHead {
    pub status: u16,
    pub headers: Headers,
}

impl ReplyHead {
    /// `None` if the reply is no error, or is the caller's own.
    pub fn fault(
        &self,
        request: &Request,
        from: &Endpoint,
        report: &ErrorReport,
        quotes_credential: bool,
    ) -> Option<Fault> {
        let status = self.status;
        let blame = Evidence { status, party: party(from), report, quotes_credential }.blame();
        let for_the_operator = match blame {
            Blame::Credential => Some("refused"),
            Blame::Billing => Some("has no money or quota left for"),
            Blame::Access => Some("denied this model or region to"),
            Blame::Caller | Blame::RateLimited(_) | Blame::Unavailable => None,
        };
        if let Some(cause) = for_the_operator {
            let upstream = &from.destination.upstream.name;
            let secret = if from.credential.is_empty() { "its credential" } else { &from.credential };
            let message = format!("the upstream {upstream} {cause} {secret}, with status {status}");
            host::log_error(&message, Some(&request.id));
        }
        Fault::of(blame, status, self.retry_after(host::now()))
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
