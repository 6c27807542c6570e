//! Reads `[origin]` and `[upstreams]`, and the lists by which routes, models and sessions choose among them.

use super::limit::read_allowances;
use super::node::{Node, Read, Value};
use super::pool::{DEFAULT_TYPICAL, MAX_SLOTS};
use crate::base::units::Millis;
use crate::policy::limit::{Limit, Scope};
use crate::policy::model::MAX_NAME_BYTES;
use crate::policy::settings::base_url;
use crate::policy::upstream::{Capacity, LOCATIONS, ORIGIN, Target, Upstream};

const KEYS: [&str; 16] = [
    "url",
    "binding",
    "secrets",
    "shared",
    "token_header",
    "timeout",
    "third_party",
    "pass_headers",
    "forward_headers",
    "strip_prefix",
    "location_hint",
    "slots",
    "typical",
    "limits",
    "queue",
    "max_wait",
];
/// weir's own, which must never be sent anywhere.
const OWN_SECRETS: [&str; 5] =
    ["WEIR_ADMIN_TOKEN", "WEIR_KEY_SECRET", "WEIR_STRIPE_SECRET", "WEIR_ALERT_SECRET", "WEIR_METRICS_TOKEN"];
const MAX_SECRETS: usize = 100;

pub(super) fn read_origin(root: &Node, limits: &[Limit]) -> Read<Upstream> {
    read(root.section(ORIGIN), defaults(ORIGIN.into()), limits)
}

pub(super) fn read_upstreams(root: &Node, origin: &Upstream, limits: &[Limit]) -> Read<Vec<Upstream>> {
    root.each("upstreams", |node| {
        let name = node.own_name()?;
        if name == ORIGIN {
            return Err(node.mistake("this upstream is written as [origin]"));
        }
        let base = if node.get("url").or(node.get("binding")).is_some() {
            Upstream { third_party: true, ..defaults(name) }
        } else {
            Upstream { name, url: None, binding: None, ..origin.clone() }
        };
        read(node, base, limits)
    })
}

fn defaults(name: String) -> Upstream {
    Upstream {
        name,
        url: None,
        binding: None,
        token_header: "authorization".into(),
        timeout: Millis::seconds(120),
        third_party: false,
        pass_headers: Vec::new(),
        forward_headers: Vec::new(),
        strip_prefix: None,
        location_hint: None,
        capacity: Capacity::default(),
    }
}

/// What `node` leaves out comes from `base`, except for its capacity.
fn read(node: &Node, base: Upstream, limits: &[Limit]) -> Read<Upstream> {
    node.table(&KEYS)?;
    if node.get("url").and(node.get("binding")).is_some() {
        return Err(node.mistake("needs a url or a binding, not both"));
    }
    let url = |url: &Node| base_url(url.text()?).ok_or_else(|| url.expected("an http or https URL with no query"));
    let header = |name: &Node| name.name().map(|name| name.to_ascii_lowercase());
    let headers = |key| node.get(key).map(|_| node.list(key, header)).transpose();
    Ok(Upstream {
        name: base.name,
        url: node.optional("url", url)?,
        binding: node.optional("binding", Node::name)?,
        token_header: node.optional("token_header", header)?.unwrap_or(base.token_header),
        timeout: node.optional("timeout", Node::duration)?.unwrap_or(base.timeout),
        third_party: node.optional("third_party", Node::boolean)?.unwrap_or(base.third_party),
        pass_headers: headers("pass_headers")?.unwrap_or(base.pass_headers),
        forward_headers: headers("forward_headers")?.unwrap_or(base.forward_headers),
        strip_prefix: node.optional("strip_prefix", Node::plain_path)?.or(base.strip_prefix),
        location_hint: node.optional("location_hint", read_location)?.or(base.location_hint),
        capacity: read_capacity(node, limits)?,
    })
}

pub fn read_location(node: &Node) -> Read<String> {
    node.reference("location", &LOCATIONS)
}

fn read_capacity(node: &Node, limits: &[Limit]) -> Read<Capacity> {
    let place = node.section("limits");
    let mut allowances = read_allowances(place, limits, &[])?;
    allowances.retain(|_, allowance| !allowance.unlimited);
    let limits: Vec<Limit> = limits.iter().filter(|limit| allowances.contains_key(&limit.name)).cloned().collect();
    if let Some(limit) = limits.iter().find(|limit| !matches!(limit.by, Scope::Account | Scope::Model)) {
        let cause = format!("an upstream counts over all accounts, so not by {}", limit.by.name());
        return Err(place.section(&limit.name).mistake(cause));
    }
    if let Some((name, _)) = allowances.iter().find(|(_, allowance)| allowance.max.is_none()) {
        return Err(place.section(name).mistake("needs a max"));
    }
    let slots = node.get("slots").filter(|slots| !slots.is_unlimited());
    Ok(Capacity {
        credentials: read_secrets(node)?,
        shared: node.flag("shared")?,
        slots: slots.map(|slots| slots.count_in(1, MAX_SLOTS)).transpose()?,
        typical: node.optional("typical", Node::duration)?.unwrap_or(DEFAULT_TYPICAL),
        limits,
        allowances,
        queue: node.optional("queue", |depth| depth.count_in(0, MAX_SLOTS))?.unwrap_or(1000),
        max_wait: node.optional("max_wait", Node::duration)?.unwrap_or(Millis::seconds(30)),
    })
}

/// A mistake never quotes the text, which may be the secret itself.
pub(super) fn read_secret_name(node: &Node) -> Read<String> {
    let name = node.name().ok().filter(|name| !name.contains(['-', '.']));
    let name =
        name.ok_or_else(|| node.expected("the name of a Worker secret, such as \"OPENAI_KEY\", not its value"))?;
    if OWN_SECRETS.contains(&name.as_str()) {
        return Err(node.mistake("this is one of weir's own secrets"));
    }
    Ok(name)
}

fn read_secrets(owner: &Node) -> Read<Vec<String>> {
    let mut seen: Vec<String> = Vec::new();
    owner.list("secrets", |node| {
        let name = read_secret_name(node)?;
        if seen.contains(&name) || seen.len() == MAX_SECRETS {
            return Err(node.mistake(format!("each secret is listed once, and at most {MAX_SECRETS} are")));
        }
        seen.push(name.clone());
        Ok(name)
    })
}

/// The `upstream` of a route, a model or `[sessions]`: a name, or a list in order of preference.
pub(super) fn read_targets(owner: &Node, upstreams: &[Upstream]) -> Read<Vec<Target>> {
    let names: Vec<&str> = upstreams.iter().map(|upstream| upstream.name.as_str()).chain([ORIGIN]).collect();
    let targets = owner.list("upstream", |node| {
        let Value::Table(_) = node.value else {
            return Ok(Target { upstream: node.reference("upstream", &names)?, model: None });
        };
        let upstream = node.table(&["name", "model"])?.require("name")?.reference("upstream", &names)?;
        Ok(Target { upstream, model: node.optional("model", read_model_name)? })
    })?;
    match owner.get("upstream") {
        Some(list) if targets.is_empty() => Err(list.expected("the name of an upstream, or a list of at least one")),
        _ => Ok(targets),
    }
}

fn read_model_name(node: &Node) -> Read<String> {
    let name = node.text()?.trim();
    let is_plain = (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(|c: char| c == '*' || c.is_control());
    if is_plain { Ok(name.into()) } else { Err(node.expected("the full name of a model")) }
}
