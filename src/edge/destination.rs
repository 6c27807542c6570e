//! Reads each upstream's address and secrets from the Worker's variables.

use crate::policy::Policy;
use crate::policy::settings::base_url;
use crate::policy::upstream::{ORIGIN, ORIGIN_SECRET, Upstream};
use crate::request::destination::{Credential, Destination};
use std::collections::BTreeMap;
use std::rc::Rc;
use wasm_bindgen::JsValue;

/// The Worker's variables, secrets and bindings.
pub struct Variables(pub JsValue);

/// An upstream, with its service binding or `undefined`.
pub type Bound = (Rc<Destination>, JsValue);

impl Variables {
    pub fn binding(&self, name: &str) -> JsValue {
        js_sys::Reflect::get(&self.0, &name.into()).unwrap_or_default()
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.binding(name).as_string().map(|text| text.trim().to_string()).filter(|text| !text.is_empty())
    }

    /// One that holds several values, with commas.
    pub fn list(&self, name: &str) -> Vec<String> {
        let text = self.text(name).unwrap_or_default();
        text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(Into::into).collect()
    }

    fn credential(&self, name: &str, variable: &str) -> Result<Credential, String> {
        match self.text(variable) {
            Some(secret) if secret.contains(char::is_control) => Err(format!("{variable} must be one line of text")),
            secret => Ok(Credential { name: name.into(), secret: secret.map(Into::into) }),
        }
    }
}

/// The origin first. The error is for the operator's log.
pub fn destinations(policy: &Policy, variables: &Variables) -> Result<Vec<Bound>, String> {
    let urls = variables.text("WEIR_UPSTREAM_URLS").map(|text| serde_json::from_str(&text)).transpose();
    let urls: BTreeMap<String, String> =
        urls.map_err(|_| "WEIR_UPSTREAM_URLS must be a JSON object of names and URLs")?.unwrap_or_default();
    let mut all = Vec::new();
    for upstream in policy.all_upstreams() {
        let behind = all.first().filter(|_| upstream.is_behind_origin());
        all.push(read(upstream, urls.get(&upstream.name), behind, variables)?);
    }
    Ok(all)
}

fn read(
    upstream: &Upstream,
    other_url: Option<&String>,
    behind: Option<&Bound>,
    variables: &Variables,
) -> Result<Bound, String> {
    let is_origin = upstream.name == ORIGIN;
    let checked = |url: String, name: &str| base_url(&url).ok_or(format!("{name} must be an http or https URL"));
    let other_url = other_url.map(|url| checked(url.clone(), "each of WEIR_UPSTREAM_URLS")).transpose()?;
    let origin_url = variables.text("WEIR_ORIGIN_URL").filter(|_| is_origin);
    let origin_url = origin_url.map(|url| checked(url, "WEIR_ORIGIN_URL")).transpose()?;

    let binding = upstream.binding.as_deref().or(is_origin.then_some("ORIGIN")).filter(|_| other_url.is_none());
    let service = binding.map(|name| variables.binding(name)).filter(JsValue::is_object);
    if let (Some(name), None, None) = (&upstream.binding, &service, other_url.as_ref().or(origin_url.as_ref())) {
        return Err(format!("not set: the service binding {name}"));
    }
    let placeholder = service.as_ref().map(|_| "https://origin".into());

    let credentials = match upstream.capacity.credentials.as_slice() {
        [] if is_origin => vec![variables.credential("", ORIGIN_SECRET)?],
        [] => vec![Credential { name: String::new(), secret: None }],
        names => names.iter().map(|name| variables.credential(name, name)).collect::<Result<_, _>>()?,
    };
    let (url, service) = match behind {
        Some((origin, service)) if other_url.is_none() => (origin.url.clone(), service.clone()),
        _ => (other_url.or(origin_url).or(upstream.url.clone()).or(placeholder), service.unwrap_or_default()),
    };
    let behind = behind.map(|(origin, _)| origin.clone());
    Ok((Rc::new(Destination { upstream: upstream.clone(), url, credentials, behind }), service))
}
