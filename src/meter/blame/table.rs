//! The table of errors. The first row that fits decides, and an error that fits none is the caller's.
//!
//! To teach weir an error, add a row here and its body to `src/meter/tests/blame.rs`. The last column is the row's
//! source: "a reply" is one that the provider's users have published.

use super::evidence::{Blame, Evidence, Party};
use super::report::ErrorField;
use Blame::{Access, Billing, Caller, Credential, Unavailable};
use Sign::{AwsMessage, Name, Opens, QuotesCredential, Status};
use When::{Always, Credentialed, Forbidden, InSuccess, Provider, ServerError};

const RATE_LIMITED: Blame = Blame::RateLimited(None);

const TABLE: &[Row] = &[
    // A prompt that is too long, which some servers report as their own failure.
    row(Caller, ServerError, Opens("context size has been exceeded"), "llama.cpp: a reply"),
    row(Caller, ServerError, Name("exceed_context_size_error"), "llama.cpp: a reply"),
    row(Caller, ServerError, Opens("request (# tokens) exceeds the available context"), "llama.cpp: a reply"),
    row(Caller, ServerError, Opens("the request exceeds the available context"), "llama.cpp: a reply"),
    row(Caller, ServerError, Opens("input (# tokens) is too large to process"), "llama.cpp: a reply"),
    row(Caller, ServerError, Opens("input is too large to process"), "llama.cpp: a reply"),
    row(Caller, ServerError, Opens("the input length exceeds the context length"), "Ollama: a reply"),
    row(Caller, ServerError, Opens("this model's maximum context length is"), "OpenAI, vLLM: a reply"),
    row(Caller, ServerError, Name("context_length_exceeded"), "OpenAI: a reply"),
    row(Billing, Provider, Name("insufficient_quota"), "OpenAI: a reply"),
    row(Billing, Provider, Name("billing_hard_limit_reached"), "OpenAI: a reply"),
    row(Billing, Provider, Name("billing_not_active"), "OpenAI: a reply"),
    row(Billing, Provider, Name("credit_balance_exhausted"), "OpenAI: SDK"),
    row(Billing, Provider, Name("organization_spend_limit_exceeded"), "OpenAI: SDK"),
    row(Billing, Provider, Name("organization_usage_limit_exceeded"), "OpenAI: SDK"),
    row(Billing, Provider, Name("project_spend_limit_exceeded"), "OpenAI: SDK"),
    row(Billing, Provider, Name("usage_limit_exceeded"), "OpenAI: SDK"),
    row(Billing, Provider, Name("billing_error"), "Anthropic: SDK"),
    row(Billing, Provider, Name("enforced_spend_limit_reached"), "Anthropic: docs, Rate limits"),
    row(Billing, Provider, Opens("you have reached your api usage limits"), "Anthropic: docs, Rate limits"),
    row(Billing, Provider, Opens("you have reached your specified"), "Anthropic: a reply"),
    row(Billing, Provider, Opens("your credit balance is too low"), "Anthropic: a reply"),
    row(Billing, Provider, Name("billing_disabled"), "Google: ErrorReason"),
    row(Billing, Provider, Opens("key limit exceeded"), "OpenRouter: a reply"),
    row(Billing, Provider, Opens("insufficient balance"), "DeepSeek: a reply"),
    row(Billing, Provider, Name("quota_exceeded"), "ElevenLabs: a reply"),
    row(Credential, Provider, Name("invalid_api_key"), "OpenAI: a reply"),
    row(Credential, Provider, Name("account_deactivated"), "OpenAI: a reply"),
    row(Credential, Provider, Opens("incorrect api key provided"), "OpenAI, xAI: a reply"),
    row(Credential, Provider, Name("authentication_error"), "Anthropic: SDK"),
    row(Credential, Provider, Opens("this organization has been disabled"), "Anthropic: a reply"),
    row(Credential, Provider, Opens("your api key"), "Anthropic, Google: a reply"),
    row(Credential, Provider, Name("unauthenticated"), "Google: rpc.Code"),
    row(Credential, Provider, Name("api_key_invalid"), "Google: ErrorReason"),
    row(Credential, Provider, Name("api_key_expired"), "Google: ErrorReason"),
    row(Credential, Provider, Name("api_key_service_blocked"), "Google: ErrorReason"),
    row(Credential, Provider, Name("api_key_ip_address_blocked"), "Google: ErrorReason"),
    row(Credential, Provider, Name("api_key_http_referrer_blocked"), "Google: ErrorReason"),
    row(Credential, Provider, Name("consumer_suspended"), "Google: ErrorReason"),
    row(Credential, Provider, Name("service_disabled"), "Google: ErrorReason"),
    row(Credential, Provider, Opens("api key not valid"), "Google: a reply"),
    row(Credential, Provider, Opens("api key expired"), "Google: a reply"),
    row(Credential, Forbidden, Opens("authentication failed"), "Bedrock: a reply"),
    row(Credential, Forbidden, Opens("the security token included in the request"), "AWS: a reply"),
    row(Credential, Forbidden, QuotesCredential, "Google: a reply"),
    // A caller can bring these about by its choice of model or by where it is, so they must not switch a key off.
    row(Access, Provider, Name("unsupported_country_region_territory"), "OpenAI: a reply"),
    row(Access, Forbidden, Name("model_not_found"), "OpenAI: a reply"),
    row(Access, Forbidden, Opens("request not allowed"), "Anthropic: a reply"),
    row(Access, Provider, Opens("user location is not supported"), "Google: a reply"),
    row(Access, Forbidden, Opens("this model is not available in your region"), "OpenRouter: a reply"),
    row(Access, Forbidden, Opens("you don't have access to the model"), "Bedrock: a reply"),
    row(Access, Forbidden, Opens("user: arn:"), "Bedrock: a reply"),
    row(Access, Forbidden, AwsMessage, "Bedrock: a reply"),
    // Under an error's status these names mislead: Groq's 413 has the code `rate_limit_exceeded`.
    row(RATE_LIMITED, InSuccess, Name("rate_limit_exceeded"), "OpenAI: SDK"),
    row(RATE_LIMITED, InSuccess, Name("too_many_requests"), "several gateways: a reply"),
    row(RATE_LIMITED, InSuccess, Name("rate_limit_error"), "Anthropic: SDK"),
    row(RATE_LIMITED, InSuccess, Name("resource_exhausted"), "Google: rpc.Code"),
    row(Unavailable, InSuccess, Name("server_error"), "OpenAI: SDK"),
    row(Unavailable, InSuccess, Name("server_overloaded"), "OpenAI: SDK"),
    row(Unavailable, InSuccess, Name("server_is_overloaded"), "OpenAI: a reply"),
    row(Unavailable, InSuccess, Name("internal_server_error"), "Groq: a reply"),
    row(Unavailable, InSuccess, Name("overloaded_error"), "Anthropic: SDK"),
    row(Unavailable, InSuccess, Name("api_error"), "Anthropic: SDK"),
    row(Unavailable, InSuccess, Name("timeout_error"), "Anthropic: SDK"),
    row(Unavailable, InSuccess, Name("internal"), "Google: rpc.Code"),
    row(Unavailable, InSuccess, Name("unavailable"), "Google: rpc.Code"),
    row(Unavailable, InSuccess, Name("deadline_exceeded"), "Google: rpc.Code"),
    row(Credential, Credentialed, Status(401, 401), "RFC 9110"),
    row(Billing, Provider, Status(402, 402), "RFC 9110"),
    row(Unavailable, Provider, Status(408, 408), "RFC 9110"),
    row(RATE_LIMITED, Always, Status(429, 429), "RFC 6585"),
    row(Unavailable, Always, Status(500, 999), "RFC 9110"),
    row(Unavailable, Always, Status(0, 199), "RFC 9110: not a final status"),
];

struct Row {
    blame: Blame,
    when: When,
    sign: Sign,
}

/// The source is for readers, and stays out of the build.
const fn row(blame: Blame, when: When, sign: Sign, _source: &str) -> Row {
    Row { blame, when, sign }
}

/// The replies that a row is about. All but `Forbidden` also take in an error inside any upstream's 2xx.
#[derive(Clone, Copy)]
enum When {
    Always,
    /// From an upstream to which weir sends a credential, or from a third party.
    Credentialed,
    /// From a third party. The operator's own 4xx is its word to the client.
    Provider,
    /// A third party's 403.
    Forbidden,
    /// Any upstream's 5xx.
    ServerError,
    InSuccess,
}

/// Text is in lower case.
#[derive(Clone, Copy)]
enum Sign {
    /// The error's `type`, `code`, `status` or `reason`.
    Name(&'static str),
    /// The start of its message, since the rest may quote the caller. `#` stands for a number.
    Opens(&'static str),
    AwsMessage,
    QuotesCredential,
    /// From the first to the second. Inside a 2xx, it is the status that the error gives as its code.
    Status(u16, u16),
}

impl When {
    fn covers(self, status: u16, party: Party) -> bool {
        match self {
            _ if is_success(status) => !matches!(self, Forbidden),
            Always => true,
            Credentialed => party != Party::Own,
            Provider => party == Party::Third,
            Forbidden => party == Party::Third && status == 403,
            ServerError => status >= 500,
            InSuccess => false,
        }
    }
}

impl Sign {
    fn is_in(self, evidence: &Evidence) -> bool {
        let Evidence { status, report, .. } = *evidence;
        let mut messages = report.values(ErrorField::Message).chain(report.values(ErrorField::AwsMessage));
        match self {
            Name(name) => report.values(ErrorField::Name).any(|own| own == name),
            Opens(_) if status == 400 && report.values(ErrorField::Echo).next().is_some() => false,
            Opens(opening) => messages.any(|message| opens_with(message, opening)),
            AwsMessage => report.values(ErrorField::AwsMessage).next().is_some(),
            QuotesCredential => evidence.quotes_credential,
            Status(first, last) => {
                (first..=last).contains(&report.status().filter(|_| is_success(status)).unwrap_or(status))
            }
        }
    }
}

fn is_success(status: u16) -> bool {
    (200..300).contains(&status)
}

fn opens_with(message: &str, opening: &str) -> bool {
    let mut parts = opening.split('#');
    parts.try_fold(message, |rest, part| Some(rest.strip_prefix(part)?.trim_start_matches(char::is_numeric))).is_some()
}

impl Evidence<'_> {
    pub fn blame(&self) -> Blame {
        let fits = |row: &&Row| row.when.covers(self.status, self.party) && row.sign.is_in(self);
        match TABLE.iter().find(fits).map_or(Caller, |row| row.blame) {
            Blame::RateLimited(_) => Blame::RateLimited(self.report.retry_delay()),
            blame => blame,
        }
    }
}

/// Whether the body of an error with this status could change whose fault it is.
pub fn body_matters(status: u16, party: Party) -> bool {
    status >= 400 && TABLE.iter().any(|row| row.when.covers(status, party) && !matches!(row.sign, Status(..)))
}
