//! Reads the fields of Stripe's objects, each by its JSON pointer.

use crate::base::units::Millis;
use serde_json::Value as Json;

/// The year 5138.
const MAX_SECONDS: u64 = 100_000_000_000;

pub fn text_at<'a>(object: &'a Json, path: &str) -> Option<&'a str> {
    object.pointer(path)?.as_str().filter(|text| !text.is_empty())
}

pub fn list_at<'a>(object: &'a Json, path: &str) -> std::slice::Iter<'a, Json> {
    object.pointer(path).and_then(Json::as_array).map(|list| list.iter()).unwrap_or_default()
}

pub fn is_id(text: &str) -> bool {
    (1..=255).contains(&text.len()) && !text.contains(char::is_control)
}

/// An id, or that of an object that stands in its place.
pub fn id_at(object: &Json, path: &str) -> Option<String> {
    let value = object.pointer(path)?;
    value.get("id").unwrap_or(value).as_str().filter(|id| is_id(id)).map(Into::into)
}

pub fn time_at(object: &Json, path: &str) -> Option<Millis> {
    object.pointer(path)?.as_u64().filter(|seconds| *seconds < MAX_SECONDS).map(Millis::seconds)
}
