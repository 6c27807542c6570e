//! The shell that ships, with the real machines, in a model of the runtime on a virtual clock.

mod actor;
mod cases;
mod object;
mod simulation;

use crate::base::id::LeaseId;
use crate::base::units::Millis;
use serde_json::{Value as Json, json};

const POLICY: &str = "version = 1
alerts = { url = 'https://example.com', low_balance = 5 }
limits.brief = { count = 'requests', per = '20s' }
pools.image.max_wait = '40s'
sessions = { token_ttl = '15s', per_account = 3 }
upstreams.gpu = { slots = 2, queue = 20000, secrets = ['A', 'B', 'C'] }
routes.all = { match = 'POST /*', upstream = 'gpu' }
plans.free = { min_deposit = 0, limits.brief = 10, pools.image = { slots = 1, queue = 15000 } }
plans.plus.limits.brief = 20";

fn seconds(count: u64) -> Millis {
    Millis::seconds(count)
}

// Commands are written as they travel.

fn admit(lease: LeaseId, is_guest: bool, demand: Json) -> Json {
    let caller = json!({ "id": "caller", "plan": null, "is_guest": is_guest });
    json!({ "admit": { "lease": lease, "caller": caller, "route": "all", "demand": demand } })
}

fn settle(lease: LeaseId, outcome: Json) -> Json {
    json!({ "settle": { "lease": lease, "outcome": outcome } })
}

fn configure(changes: Json) -> Json {
    json!({ "admin": { "configure": { "changes": changes } } })
}
