//! Reads a whole policy file, table by table, and checks what spans several tables.

mod endpoints;
mod field_rule;
mod hint;
pub mod limit;
mod model;
pub mod node;
pub mod plan;
pub mod pool;
mod price;
mod rewording;
mod route;
mod sessions;
mod settings;
mod sign_in;
mod source;
pub mod upstream;
mod webhooks;

pub use source::PolicyError;

use super::endpoints::Endpoints;
use super::limit::Limit;
use super::pool::Pool;
use super::sessions::{SESSIONS_ROUTE, Sessions};
use super::settings::{Responses, Rewording};
use super::{Policy, VERSION, path};
use crate::base::units::Millis;
use crate::base::usage::Unit;
use node::{Node, Read};
use route::Definitions;

impl Policy {
    pub fn load(file: &[u8]) -> Result<Self, PolicyError> {
        let text = source::decode(file)?;
        Node::from_toml(&text).and_then(|root| read(&root)).map_err(|mistake| PolicyError {
            line: source::line_at(&text, mistake.offset),
            message: mistake.to_string(),
            known: mistake.known,
        })
    }
}

const JURISDICTIONS: [&str; 4] = ["eu", "us", "fedramp", "fedramp-high"];
const TOP_LEVEL: &[&str] = &[
    "version",
    "mode",
    "on_failure",
    "overview",
    "actor_timeout",
    "jurisdiction",
    "origin",
    "upstreams",
    "responses",
    "billing",
    "stripe",
    "alerts",
    "hard_retries",
    "keys",
    "jwt",
    "anonymous",
    "limits",
    "pools",
    "caps",
    "routes",
    "models",
    "plans",
    "sessions",
    "idempotency",
    "errors",
    "endpoints",
];

fn read(root: &Node) -> Read<Policy> {
    if let Some(version) = root.get("version").filter(|version| version.count().ok() != Some(VERSION)) {
        return Err(version.expected(&format!("the number {VERSION}, the only policy format that this release reads")));
    }
    root.table(TOP_LEVEL)?.require("version")?;
    let limits = root.each("limits", Limit::read)?;
    let pools = root.each("pools", Pool::read)?;
    let caps = root.each("caps", field_rule::read_cap)?;
    let origin = upstream::read_origin(root, &limits)?;
    let upstreams = upstream::read_upstreams(root, &origin, &limits)?;
    let models = model::read_models(root, &pools, &upstreams)?;
    let defined = Definitions { limits: &limits, pools: &pools, models: &models, caps: &caps, upstreams: &upstreams };
    let routes = route::read_routes(root, &defined)?;
    let sessions = root.optional("sessions", |node| Sessions::read(node, &limits, &upstreams))?;
    if routes.is_empty() && sessions.is_none() {
        return Err(root.mistake("the policy needs a route, such as [routes.text], or [sessions]"));
    }
    let used_pools = routes.iter().map(|route| &route.pool).chain(models.iter().map(|model| &model.pool));
    let used_pools: Vec<&str> = used_pools.filter_map(Option::as_deref).collect();
    let (first_plan, other_plans) = plan::read_plans(root, &limits, &pools, &used_pools)?;
    let plan_ids: Vec<&str> = std::iter::once(&first_plan).chain(&other_plans).map(|plan| plan.id.as_str()).collect();
    let issuers = root.each("jwt", |node| sign_in::read_issuer(node, &plan_ids))?;
    let route_names = routes.iter().map(|route| route.name.as_str()).chain(sessions.iter().map(|_| SESSIONS_ROUTE));
    let route_names: Vec<&str> = route_names.collect();
    let anonymous = root.optional("anonymous", |node| sign_in::read_anonymous(node, &plan_ids, &route_names))?;

    let switch = |key, off, on| root.optional(key, |node| node.choice(&[(off, false), (on, true)]));
    let single = |table, key| root.section(table).table(&[key]).map(|table| table.get(key));
    let policy = Policy {
        shadow: switch("mode", "enforce", "shadow")?.unwrap_or(false),
        fail_open: switch("on_failure", "closed", "open")?.unwrap_or(false),
        overview: root.optional("overview", Node::boolean)?.unwrap_or(true),
        actor_timeout: root.optional("actor_timeout", read_actor_timeout)?.unwrap_or(Millis::seconds(5)),
        imported_keys: single("keys", "imported")?.map(Node::boolean).transpose()?.unwrap_or(false),
        signup_grant: single("billing", "signup_grant")?.map(Node::usd).transpose()?.unwrap_or_default(),
        idempotency_window: single("idempotency", "window")?.map(Node::duration).transpose()?.unwrap_or(Millis::DAY),
        jurisdiction: root.optional("jurisdiction", |name| name.reference("jurisdiction", &JURISDICTIONS))?,
        issuers,
        anonymous,
        origin,
        upstreams,
        responses: Responses::read(root.section("responses"))?,
        endpoints: Endpoints::read(root.section("endpoints"))?,
        stripe: webhooks::read_stripe(root.section("stripe"))?,
        alerts: root.optional("alerts", webhooks::read_alerts)?,
        hard_retries: root.optional("hard_retries", limit::read_hard_retries)?,
        rewordings: root.each("errors", Rewording::read)?,
        caps,
        limits,
        pools,
        routes,
        models,
        sessions,
        first_plan,
        other_plans,
    };
    check_paths(root, &policy)?;
    check_sessions(root, &policy)?;
    Ok(policy)
}

/// A renewal must be able to fail and be tried again within a lease's lifetime.
fn read_actor_timeout(node: &Node) -> Read<Millis> {
    Some(node.duration()?)
        .filter(|timeout| *timeout <= Millis::seconds(10))
        .ok_or_else(|| node.expected("at most \"10s\""))
}

/// weir's own paths come first, so a route on one of them could never be reached.
fn check_paths(root: &Node, policy: &Policy) -> Read<()> {
    let is_session =
        |path: &str| policy.sessions.as_ref().is_some_and(|sessions| path::under(path, &sessions.path).is_some());
    for route in &policy.routes {
        let taken = |path: &str| policy.endpoints.find(path).is_some() || is_session(path);
        if let Some(pattern) = route.patterns.iter().find(|pattern| !pattern.open && taken(&pattern.path)) {
            let place = root.section("routes").section(&route.name).section("match");
            return Err(place
                .mistake(format!("weir itself serves {}; move that under [endpoints] or [sessions]", pattern.path)));
        }
    }
    Ok(())
}

fn check_sessions(root: &Node, policy: &Policy) -> Read<()> {
    let Some(sessions) = &policy.sessions else { return Ok(()) };
    let node = root.section("sessions");
    if let Some(path) =
        [&sessions.path, &sessions.origin_path].into_iter().find(|path| policy.endpoints.find(path).is_some())
    {
        return Err(node.mistake(format!("weir itself serves {path}; move that under [endpoints]")));
    }
    if sessions.default_duration.is_none() && (sessions.rates.has(Unit::Minute) || policy.a_model_prices_sessions()) {
        return Err(node.mistake("priced sessions need max_duration, since the price of the whole duration is held"));
    }
    Ok(())
}
