//! One spelling for each path, so that weir and the origin cannot take a request for different routes.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}').add(b'^');

/// A slash within a model's name. No other `%` is ever left in a canonical path, so it goes into a URL as it is.
pub const SLASH: &str = "%2F";

/// The decoded path without a trailing slash. `None` for a spelling that servers read in different ways:
/// doubled or encoded slashes, backslashes, dot segments, `;` parameters, control characters and double encoding.
pub fn canonical(raw: &str) -> Option<String> {
    decode(raw, false)
}

/// The same, but an encoded slash is allowed, and is spelt [`SLASH`].
pub(super) fn canonical_with_slashes(raw: &str) -> Option<String> {
    decode(raw, true)
}

fn decode(raw: &str, allows_slashes: bool) -> Option<String> {
    let inner = raw.strip_prefix('/')?;
    if inner.is_empty() {
        return Some("/".into());
    }
    let mut path = String::with_capacity(raw.len());
    for segment in inner.strip_suffix('/').unwrap_or(inner).split('/') {
        let segment = percent_decode_str(segment).decode_utf8().ok()?;
        let unsafe_character =
            |c: char| c.is_control() || c == '/' && !allows_slashes || matches!(c, '\\' | '%' | '?' | '#' | ';');
        let padded = segment.trim().len() != segment.len() || segment.ends_with('.');
        if segment.is_empty() || padded || segment.contains(unsafe_character) {
            return None;
        }
        path.push('/');
        path.push_str(&if allows_slashes { segment.replace('/', SLASH).into() } else { segment });
    }
    Some(path)
}

/// A canonical path as it goes into a URL.
pub fn encode(path: &str) -> std::borrow::Cow<'_, str> {
    utf8_percent_encode(path, ESCAPED).into()
}

/// What follows `base` in `path`, if `path` is `base` or lies under it.
pub fn under<'a>(path: &'a str, base: &str) -> Option<&'a str> {
    path.strip_prefix(base).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// As [`under`], for a path as it was sent. Only the part that spells `base` need be canonical.
pub fn under_raw<'a>(raw: &'a str, base: &str) -> Option<&'a str> {
    let end = raw.match_indices('/').nth(base.matches('/').count()).map_or(raw.len(), |(index, _)| index);
    let (head, rest) = raw.split_at_checked(end)?;
    (head == base || !head.is_ascii() || head.contains('%')).then_some(())?;
    (canonical(head)? == base).then_some(rest)
}
