//! The policy, secrets and bindings, read once in an isolate.

use super::auth::signer::Signer;
use super::destination::{Variables, destinations};
use crate::host::{self, io};
use crate::policy::Policy;
use crate::policy::sign_in::KeySource;
use crate::policy::upstream::Upstream;
use crate::request::destination::Destination;
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::rc::Rc;
use wasm_bindgen::JsValue;
use worker::Env;

pub struct Config {
    pub variables: Variables,
    pub policy: Rc<Policy>,
    /// Hashed, so that comparing with it takes the same time for a guess of any length.
    pub admin_token: [u8; 32],
    pub signer: Signer,
    pub stripe_secrets: Vec<String>,
    pub destinations: Vec<Rc<Destination>>,
    /// The service binding of each destination, or `undefined`.
    services: Vec<JsValue>,
    pub accounts: JsValue,
    pub directory: JsValue,
    /// These two are `undefined` where there is no such binding.
    pub upstreams: JsValue,
    pub analytics: JsValue,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<Config>>> = const { RefCell::new(None) };
}

impl Config {
    /// The error is for the operator's log.
    pub fn of(env: Env) -> Result<Rc<Self>, String> {
        let env = JsValue::from(env);
        CURRENT.with_borrow_mut(|current| match current {
            Some(config) if config.variables.0 == env => Ok(config.clone()),
            _ => Ok(current.insert(Rc::new(Self::read(Variables(env))?)).clone()),
        })
    }

    pub fn destination(&self, upstream: &str) -> Option<&Rc<Destination>> {
        self.destinations.iter().find(|destination| destination.upstream.name == upstream)
    }

    pub fn service(&self, destination: &Rc<Destination>) -> Option<&JsValue> {
        self.services.get(self.destinations.iter().position(|own| Rc::ptr_eq(own, destination))?)
    }

    fn read(variables: Variables) -> Result<Self, String> {
        let policy = host::policy()?;
        let namespace = |name| {
            io::confined(&variables.binding(name), policy.jurisdiction.as_deref())
                .map_err(|error| host::describe(&error))
        };
        let accounts = namespace("ACCOUNT")?;
        let directory = namespace("DIRECTORY")?;
        let upstreams = namespace("UPSTREAM")?;
        let admin_token = variables.text("WEIR_ADMIN_TOKEN");
        let signer = Signer::new(&variables.list("WEIR_KEY_SECRET"));
        let (destinations, services): (Vec<_>, _) = destinations(&policy, &variables)?.into_iter().unzip();
        let has_origin = destinations.first().is_some_and(|origin| origin.url.is_some());
        // Where models have upstreams of their own, a route that names none may never reach the origin.
        let needs_origin = policy.uses_origin() && policy.models.iter().all(|model| model.upstreams.is_empty());
        let needs = [
            ("WEIR_ADMIN_TOKEN", admin_token.is_some()),
            ("WEIR_KEY_SECRET", signer.is_some()),
            ("the ACCOUNT binding", accounts.is_object()),
            ("the DIRECTORY binding", directory.is_object()),
            (
                "the UPSTREAM binding (`weir check` prints the lines to add)",
                upstreams.is_object() || !policy.all_upstreams().any(Upstream::has_actor),
            ),
            ("an origin ([origin] url, WEIR_ORIGIN_URL or the ORIGIN binding)", has_origin || !needs_origin),
        ];
        let secrets = policy.issuers.iter().filter_map(|issuer| match &issuer.keys {
            KeySource::Secret(name) => Some((name.as_str(), variables.text(name).is_some())),
            KeySource::Published(_) => None,
        });
        let missing: Vec<&str> =
            needs.into_iter().chain(secrets).filter(|(_, is_set)| !is_set).map(|(name, _)| name).collect();
        let (Some(admin_token), Some(signer), []) = (admin_token, signer, &missing[..]) else {
            return Err(format!("not set: {}", missing.join(", ")));
        };
        Ok(Self {
            admin_token: Sha256::digest(admin_token).into(),
            signer,
            stripe_secrets: variables.list("WEIR_STRIPE_SECRET"),
            destinations,
            services,
            accounts,
            directory,
            upstreams,
            analytics: variables.binding("ANALYTICS"),
            policy,
            variables,
        })
    }
}
