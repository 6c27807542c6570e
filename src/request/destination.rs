//! An upstream of the policy, with the address and the secrets that a deployment gives it.

use crate::policy::upstream::{ORIGIN, Upstream};
use std::rc::Rc;

pub struct Destination {
    pub upstream: Upstream,
    /// `None` for an origin that has no address, where no route needs one.
    pub url: Option<String>,
    /// By the name of its secret. Without `secrets` there is one, whose name is empty.
    pub credentials: Vec<Credential>,
    /// For an upstream that only names a capacity.
    pub behind: Option<Rc<Destination>>,
}

pub struct Credential {
    pub name: String,
    pub secret: Option<Rc<str>>,
}

impl Destination {
    /// The names of the secrets that it lists and that are not set.
    pub fn unset(&self) -> impl Iterator<Item = &str> {
        let unset =
            self.credentials.iter().filter(|credential| credential.secret.is_none() && !credential.name.is_empty());
        unset.map(|credential| credential.name.as_str())
    }

    /// The upstream whose credentials its requests carry.
    pub fn key_holder(&self) -> &Self {
        self.behind.as_deref().filter(|_| self.upstream.capacity.credentials.is_empty()).unwrap_or(self)
    }

    pub fn secret(&self, credential: &str) -> Option<Rc<str>> {
        self.key_holder().credentials.iter().find(|own| own.name == credential)?.secret.clone()
    }

    /// An origin that uses none of what upstreams can do.
    pub fn is_plain_origin(&self) -> bool {
        self.upstream.name == ORIGIN && !self.upstream.has_actor() && self.upstream.capacity.credentials.is_empty()
    }
}
