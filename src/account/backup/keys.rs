//! Which records belong in an export.

use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::limit::{Limit, Scope};

/// No record has this key: the books are part of the journal's header.
pub const BOOKS: &str = "books";
/// How the keys of a restore's own notes begin.
pub const RESTORING: &str = "restoring";
const COUNTERS: &str = "counter/";
/// The names under which limits count models.
const MODEL_NAMES: &str = "models/";

/// Work in progress, and what is kept only for a while. All else is exported, whatever a later release adds.
const TRANSIENT: [&str; 10] =
    ["early/", "head", "job/", "lease/", "outbox", "refusals", "reply/", RESTORING, "session/", "slots/"];

pub fn is_transient(key: &str) -> bool {
    TRANSIENT.iter().any(|prefix| key.starts_with(prefix))
}

/// Version 1 of the export has none of these.
pub fn is_window(key: &str) -> bool {
    key.starts_with(COUNTERS) || key == MODEL_NAMES
}

/// A window shorter than a day would be over before anyone restored it.
pub fn is_exported(policy: &Policy, key: &str) -> bool {
    let is_long = |limit: &Limit| limit.window.longest() >= Millis::DAY;
    match key.strip_prefix(COUNTERS) {
        Some(id) => {
            // The number of end users under a limit is kept for as long as their windows.
            let name = id.strip_prefix("/users/").or_else(|| id.split(['/', '@']).next());
            name.and_then(|name| policy.limit(name)).is_some_and(is_long)
        }
        None if key == MODEL_NAMES => policy.limits.iter().any(|limit| limit.by == Scope::Model && is_long(limit)),
        None => !is_transient(key),
    }
}
