//! The four families of rate-limit headers.

use super::headers::Headers;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::limit::Count;
use crate::policy::settings::{Family, Responses};
use crate::protocol::verdict::{Gauge, QuotaStatus};
use std::cmp::Reverse;
use std::fmt::{self, Write};

pub fn add(headers: &mut Headers, policy: &Policy, quota_status: &QuotaStatus, now: Millis) {
    let responses = &policy.responses;
    let of = |count| quota_status.gauges.iter().filter(move |gauge| gauge.count == count);
    let least = |count| of(count).min_by_key(|gauge| (gauge.remaining, Reverse(gauge.reset)));
    if let Some(gauge) = least(Count::Requests).filter(|_| responses.sends(Family::XRateLimit)) {
        headers.add_shown("x-ratelimit-limit", gauge.max);
        headers.add_shown("x-ratelimit-remaining", gauge.remaining);
        headers.add_shown("x-ratelimit-reset", gauge.reset.ceil_seconds());
    }
    if responses.sends(Family::OpenAi) {
        for Gauge { count, max, remaining, reset, .. } in [Count::Requests, Count::Tokens].into_iter().filter_map(least)
        {
            headers.add_shown(format_args!("x-ratelimit-limit-{}", count.name()), max);
            headers.add_shown(format_args!("x-ratelimit-remaining-{}", count.name()), remaining);
            headers.add_shown(format_args!("x-ratelimit-reset-{}", count.name()), GoDuration(*reset));
        }
    }
    if responses.sends(Family::Ietf) && of(Count::Requests).next().is_some() {
        let mut quotas = String::new();
        let mut states = String::new();
        for Gauge { name, max, remaining, next, .. } in of(Count::Requests) {
            let comma = if quotas.is_empty() { "" } else { ", " };
            let window = policy.limit(name).map_or(0, |limit| limit.window.length(now).ceil_seconds());
            _ = write!(quotas, "{comma}\"{name}\";q={max};w={window}");
            _ = write!(states, "{comma}\"{name}\";r={remaining};t={}", next.ceil_seconds());
        }
        headers.add("ratelimit-policy", &quotas);
        headers.add("ratelimit", &states);
    }
    if responses.sends(Family::Brand) {
        let brand = &responses.brand;
        let tier: &dyn fmt::Display = quota_status.tier.as_ref().map_or(&quota_status.plan, |tier| tier);
        headers.add_shown(format_args!("x-{brand}-ratelimit-tier"), tier);
        if let Some(gauge) = quota_status.gauges.iter().find(|gauge| gauge.name == "rpm") {
            headers.add_shown(format_args!("x-{brand}-ratelimit-rpm-remaining"), gauge.remaining);
        }
    }
}

/// Whether a header of the origin's belongs to a family that weir sends. It would describe the operator's limits.
pub fn replaces(responses: &Responses, name: &str) -> bool {
    let family = match name {
        "x-ratelimit-limit" | "x-ratelimit-remaining" | "x-ratelimit-reset" => Family::XRateLimit,
        "ratelimit" | "ratelimit-policy" => Family::Ietf,
        _ if name.starts_with("x-ratelimit-") => Family::OpenAi,
        _ => match name.strip_prefix("x-").and_then(|name| name.split_once("-ratelimit-")) {
            Some((brand, _)) if brand.eq_ignore_ascii_case(&responses.brand) => Family::Brand,
            _ => return false,
        },
    };
    responses.sends(family)
}

/// As OpenAI writes a reset: `120ms`, `1.5s`, `6m0s`, `1h0m0s`.
struct GoDuration(Millis);

impl fmt::Display for GoDuration {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Millis(millis) = self.0;
        let hours = millis / 3_600_000;
        let minutes = millis / 60_000 % 60;
        let seconds = millis / 1000 % 60;
        match (hours, minutes) {
            _ if (1..1000).contains(&millis) => return write!(f, "{millis}ms"),
            (0, 0) => write!(f, "{seconds}")?,
            (0, _) => write!(f, "{minutes}m{seconds}")?,
            _ => write!(f, "{hours}h{minutes}m{seconds}")?,
        }
        match millis % 1000 {
            0 => f.write_str("s"),
            part => write!(f, ".{}s", format!("{part:03}").trim_end_matches('0')),
        }
    }
}

#[cfg(test)]
#[test]
fn resets_are_written_as_openai_writes_them() {
    let written = [0, 120, 1500, 59_001, 360_000, 3_600_000].map(|millis| GoDuration(Millis(millis)).to_string());
    assert_eq!(written, ["0s", "120ms", "1.5s", "59.001s", "6m0s", "1h0m0s"]);
}
