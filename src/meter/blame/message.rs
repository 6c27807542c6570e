//! Finds what an origin's error body says to a person.

use crate::base::json::read_tree;
use crate::meter::json::tokenizer::BOM;
use serde_json::Value;

const MAX_CHARACTERS: usize = 500;

/// On one line and shortened. `None` for an HTML page, binary data, or JSON with no message.
pub fn error_message(body: &[u8]) -> Option<String> {
    let body = body.strip_prefix(BOM).unwrap_or(body).trim_ascii();
    let message = match (read_tree(&String::from_utf8_lossy(body)), body.first()?) {
        (Some(json), _) => message_in(&json)?,
        (_, b'{' | b'[' | b'<') => return None,
        _ => match str::from_utf8(body) {
            Err(error) if error.error_len().is_some() => return None,
            // The caller may have cut the body inside a character.
            _ => body.utf8_chunks().next()?.valid().into(),
        },
    };
    let mut short = String::new();
    let words = message.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    let mut characters = words.flat_map(|word| [' '].into_iter().chain(word.chars())).skip(1);
    short.extend(characters.by_ref().take(MAX_CHARACTERS));
    short.extend(characters.next().map(|_| '…'));
    Some(short).filter(|short| !short.is_empty())
}

fn message_in(json: &Value) -> Option<String> {
    match json {
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => message_in(items.first()?),
        _ => {
            let keys = ["message", "Message", "error", "detail", "msg", "errors", "title"];
            let message = keys.iter().find_map(|key| message_in(json.get(key)?))?;
            // FastAPI says "Field required", and names the field apart.
            let field = json.get("loc").and_then(Value::as_array).and_then(|steps| steps.last()?.as_str());
            Some(field.map_or_else(|| message.clone(), |field| format!("{field}: {message}")))
        }
    }
}
