//! Whose fault an upstream's error is.

use super::Blame::*;
use super::*;
use crate::base::units::Millis;

fn blame(party: Party, status: u16, body: &str) -> Blame {
    Evidence { status, party, report: &ReplyMeter::error_in(body.as_bytes()), quotes_credential: false }.blame()
}

const QUOTA: &str = r#"{"error":{"code":429,"message":"You exceeded your current quota","status":"RESOURCE_EXHAUSTED",
    "details":[{"@type":"type.googleapis.com/google.rpc.RetryInfo","retryDelay":"12.5s"}]}}"#;
const BAD_KEY: &str = r#"{"error":{"code":400,"status":"INVALID_ARGUMENT","details":[{"reason":"API_KEY_INVALID"}]}}"#;

#[test]
fn judges_an_error_by_its_status_and_body() {
    for (status, body, fault) in [
        (401, "", Credential),
        (400, BAD_KEY, Credential),
        (403, r#"{"error":{"status":"PERMISSION_DENIED","details":[{"reason":"CONSUMER_SUSPENDED"}]}}"#, Credential),
        (400, r#"{"code":"Client specified an invalid argument","error":"Incorrect API key provided: x"}"#, Credential),
        (402, "<html>", Billing),
        (400, r#"{"type":"error","error":{"message":"Your credit balance is too low to access it."}}"#, Billing),
        (429, r#"{"error":{"type":"insufficient_quota","code":"insufficient_quota"}}"#, Billing),
        (401, r#"{"detail":{"status":"quota_exceeded"}}"#, Billing),
        (429, QUOTA, RateLimited(Some(Millis(12_500)))),
        (429, "slow down", RateLimited(None)),
        (529, r#"{"type":"error","error":{"type":"overloaded_error"}}"#, Unavailable),
        (502, "", Unavailable),
        (404, "", Caller),
        (403, r#"{"error":{"message":"Key limit exceeded (total limit)","code":403}}"#, Billing),
        (403, r#"{"error":{"message":"Your input was flagged","code":403,"metadata":{"reasons":["x"]}}}"#, Caller),
        (403, r#"{"error":{"code":"unsupported_country_region_territory"}}"#, Access),
        (400, r#"{"error":{"message":"User location is not supported for the API use."}}"#, Access),
        (403, r#"{"error":{"code":"model_not_found"}}"#, Access),
        (404, r#"{"error":{"code":"model_not_found"}}"#, Caller),
        (403, r#"{"Message":"Authentication failed: Please make sure your API Key is valid."}"#, Credential),
        (403, r#"{"message":"The security token included in the request is expired"}"#, Credential),
        (403, r#"{"Message":"Something new"}"#, Access),
        (400, r#"{"Message":"Malformed input request"}"#, Caller),
        (
            429,
            r#"{"error":{"type":"rate_limit_error","details":{"error_code":"enforced_spend_limit_reached"}}}"#,
            Billing,
        ),
        (429, r#"{"error":{"type":"rate_limit_error"}}"#, RateLimited(None)),
        (429, r#"{"error":{"code":"project_spend_limit_exceeded"}}"#, Billing),
        (403, r#"{"error":{"message":"You may not access the File x.","status":"PERMISSION_DENIED"}}"#, Caller),
        (400, r#"{"error":{"message":"Unknown: 'Your credit balance is too low'","param":"invalid_api_key"}}"#, Caller),
        (400, r#"{"error":{"message":"your api key: Extra inputs are not permitted"}}"#, Caller),
        (
            400,
            &format!(r#"{{"error":{{"message":"your api key{:300}: Extra inputs are not permitted"}}}}"#, ""),
            Caller,
        ),
        (422, r#"{"detail":[{"type":"missing","input":{"type":"insufficient_quota"}}]}"#, Caller),
        (413, r#"{"error":{"code":"rate_limit_exceeded","message":"Request too large"}}"#, Caller),
    ] {
        assert_eq!(blame(Party::Third, status, body), fault, "{status} {body}");
    }
}

#[test]
fn a_prompt_that_is_too_long_is_the_callers_fault_at_any_upstream() {
    for body in [
        r#"{"error":{"code":500,"message":"Context size has been exceeded.","type":"server_error"}}"#,
        r#"{"error":{"code":500,"message":"input (8195 tokens) is too large to process. increase the batch size"}}"#,
        r#"{"error":{"type":"exceed_context_size_error"}}"#,
        r#"{"error":"the input length exceeds the context length"}"#,
        r#"{"object":"error","message":"This model's maximum context length is 4096 tokens."}"#,
        "Context size has been exceeded.",
    ] {
        for party in [Party::Own, Party::OwnWithCredential, Party::Third] {
            assert_eq!([200, 500].map(|status| blame(party, status, body)), [Caller; 2], "{body}");
        }
    }
    assert_eq!(blame(Party::Own, 500, r#"{"error":"Failed on: Context size has been exceeded."}"#), Unavailable);
}

#[test]
fn the_operators_own_upstream_speaks_to_the_client_with_most_4xx() {
    let quota = r#"{"error":{"code":"insufficient_quota"}}"#;
    let all = |party| [400, 401, 402, 403, 408, 429, 503].map(|status| blame(party, status, quota));
    assert_eq!(all(Party::Own), [Caller, Caller, Caller, Caller, Caller, RateLimited(None), Unavailable]);
    assert_eq!(all(Party::OwnWithCredential)[..3], [Caller, Credential, Caller]);
    assert_eq!([302, 400, 429, 500].map(|status| body_matters(status, Party::Own)), [false, false, false, true]);
    assert_eq!([302, 400, 429, 500].map(|status| body_matters(status, Party::Third)), [false, true, true, true]);
}

#[test]
fn a_403_that_quotes_the_credential_is_about_it() {
    let report = &ErrorReport::default();
    let of = |status| Evidence { status, party: Party::Third, report, quotes_credential: true }.blame();
    assert_eq!([400, 403].map(of), [Caller, Credential]);
}

#[test]
fn judges_an_error_inside_a_success() {
    for (body, fault) in [
        ("event: error\r\ndata: {\"type\":\"error\",\"error\":{\"type\":\"overloaded_error\"}}\r\n", Unavailable),
        (": ping\n\ndata: {\"error\":{\"code\":402,\"message\":\"No credits\"}}\n\n", Billing),
        (r#"data: {"type":"error","code":"rate_limit_exceeded"}"#, RateLimited(None)),
        (r#"data: {"type":"response.failed","response":{"error":{"code":"server_is_overloaded"}}}"#, Unavailable),
        (r#"data: {"type":"response.failed","response":{"error":{"code":"invalid_prompt"}}}"#, Caller),
        (&format!("[{QUOTA}"), RateLimited(Some(Millis(12_500)))),
        (r#"{"error":"the model is not loaded"}"#, Caller),
    ] {
        assert_eq!(blame(Party::Own, 200, body), fault, "{body}");
    }
}

#[test]
fn a_cut_body_is_judged_by_what_has_come() {
    for length in 0..QUOTA.len() {
        assert!(matches!(blame(Party::Third, 429, QUOTA.get(..length).unwrap()), RateLimited(_)));
    }
    assert_eq!(blame(Party::Third, 400, BAD_KEY.trim_end_matches(['}', ']'])), Credential);
}
