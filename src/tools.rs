//! Exports that run in Node, so that commands and tests judge with the same code as the Worker.

use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::meter::{Api, BodyReader, Charge, Ending, Expect, Inspection, Operation, Quote, RequestParts};
use crate::policy::route::Match;
use crate::policy::warnings::warnings;
use crate::policy::{Policy, matrix};
use serde_json::json;
use wasm_bindgen::prelude::*;

/// JSON: the plans as a table, with any warnings; or the line and the cause of a mistake.
#[wasm_bindgen]
pub fn check_policy(file: &[u8]) -> String {
    match Policy::load(file) {
        Ok(policy) => json!({
            "ok": true,
            "table": matrix::table(&policy),
            "upstreams": matrix::upstreams(&policy),
            "warnings": warnings(&policy),
        }),
        Err(error) => json!({ "ok": false, "line": error.line, "message": error.message, "known": error.known }),
    }
    .to_string()
}

/// The input tokens that a request would reserve.
#[wasm_bindgen]
pub fn estimate_input(path: &str, body: &[u8]) -> Result<f64, JsError> {
    let expect = Expect { api: Some(Api::of_path(path)), needs_model: true, ..Expect::JSON };
    inspect(expect, body).map(|inspection| inspection.input.0 as f64).map_err(|refusal| JsError::new(&refusal.message))
}

/// JSON: what a POST of the JSON `request` to `path` is charged for `reply`, which is JSON or server-sent events.
/// It has `cost_usd`, `input_tokens`, `cached_input_tokens`, `output_tokens` and `estimated`; or a `message`.
#[wasm_bindgen]
pub fn price_reply(policy: &[u8], path: &str, request: &[u8], reply: &[u8]) -> String {
    let policy = Policy::load(policy).map_err(|error| error.message);
    match policy.and_then(|policy| charge(&policy, path, request, reply).map_err(|refusal| refusal.message)) {
        Ok(Charge { usage, cost, is_estimated, .. }) => json!({
            "ok": true,
            "cost_usd": cost.usd(),
            "input_tokens": usage.input,
            "cached_input_tokens": usage.cached,
            "output_tokens": usage.output,
            "estimated": is_estimated,
        }),
        Err(message) => json!({ "ok": false, "message": message }),
    }
    .to_string()
}

fn inspect(expect: Expect, body: &[u8]) -> Result<Inspection, Refusal> {
    let mut reader = BodyReader::new(expect);
    reader.feed(body)?;
    Ok(reader.finish()?)
}

fn charge(policy: &Policy, path: &str, request: &[u8], reply: &[u8]) -> Result<Charge, Refusal> {
    let Match::Route(route) = policy.route("POST", path) else {
        return Err(Refusal::new(Code::NotFound, format!("No route matches POST {path}.")));
    };
    let operation = Operation::of("POST", path);
    let body = inspect(Expect::of_route(route, operation, Expect::JSON.content_type), request)?;
    let parts = RequestParts { policy, route, operation, path, query: "", body: Some(&body) };
    let quote = Quote::new(&parts, &parts.model(policy)?)?;
    let is_json = matches!(reply.trim_ascii_start(), [b'{' | b'[', ..]);
    let mut meter = quote.meter(Some(if is_json { "application/json" } else { "text/event-stream" }), None);
    meter.iter_mut().for_each(|meter| _ = meter.feed(reply));
    Ok(quote.charge(policy, meter.as_ref(), Ending::Whole).unwrap_or_default())
}
