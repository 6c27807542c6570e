//! One API key. Only its hash is kept.

use crate::admin::settings::read_time;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::limit::{Allowances, allowances_json};
use crate::policy::parse::limit::read_allowances;
use crate::policy::parse::node::Node;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use std::rc::Rc;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Key {
    pub hash: String,
    /// Its last characters, to tell it from the others.
    pub hint: String,
    pub name: Option<String>,
    pub limits: Allowances,
    pub created_at: Millis,
    pub expires_at: Option<Millis>,
    pub revoked_at: Option<Millis>,
}

/// A key that is in force. A token caller counts as one that has no limits of its own.
pub struct ValidKey {
    pub id: String,
    pub key: Rc<Key>,
}

impl ValidKey {
    pub fn of_token(id: &str) -> Self {
        Self { id: id.into(), key: Rc::default() }
    }
}

impl Key {
    pub fn changed(mut self, policy: &Policy, fields: &Json) -> Result<Self, Refusal> {
        let node = Node::from_json(fields);
        for field in node.table(&["name", "limits", "expires_at"])?.entries()? {
            let given = Some(field).filter(|field| !field.is_null());
            match field.key.as_str() {
                "name" => self.name = given.map(Node::label).transpose()?,
                "limits" => self.limits = read_allowances(node.section("limits"), &policy.limits, &[])?,
                _ => self.expires_at = given.map(read_time).transpose()?,
            }
        }
        Ok(self)
    }

    pub fn problem(&self, now: Millis) -> Option<Refusal> {
        let cause = match (self.revoked_at, self.expires_at) {
            (Some(_), _) => "has been revoked",
            (None, Some(expires)) if expires <= now => "has expired",
            (None, _) => return None,
        };
        Some(Refusal::new(Code::InvalidApiKey, format!("This API key {cause}.")))
    }

    pub fn json(&self, id: &str) -> Json {
        json!({
            "object": "key",
            "id": id,
            "name": self.name,
            "hint": self.hint,
            "limits": allowances_json(&self.limits),
            "created_at": self.created_at.timestamp(),
            "expires_at": self.expires_at.map(Millis::timestamp),
            "revoked": self.revoked_at.is_some(),
            "revoked_at": self.revoked_at.map(Millis::timestamp),
        })
    }
}
