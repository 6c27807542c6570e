//! An account's keys. Only their hashes are kept.

use super::command::KeyHash;
use super::session::Reason;
use super::store::{END, Stored, read_cursor};
use super::verdict::{Refusal, Reply};
use super::{Account, Step};
use crate::policy::Policy;
use crate::policy::errors::Code;
use crate::policy::limit::{Allowances, allowances_json, read_allowances};
use crate::policy::node::{Node, Read, Value};
use crate::policy::units::Millis;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use std::rc::Rc;
use subtle::ConstantTimeEq;

pub const MAX_KEYS: u64 = 10_000;
const PREFIX: &str = "key/";
const PAGE: usize = 1000;
const MAX_CACHED: usize = 4096;
/// A revoked key stays in the list for this long. Without its record it is still refused.
const REVOKED_LISTING: Millis = Millis::seconds(30 * 86_400);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Key {
    hash: String,
    /// Its last characters, to tell it from the others.
    hint: String,
    name: Option<String>,
    pub limits: Allowances,
    created_at: Millis,
    expires_at: Option<Millis>,
    revoked_at: Option<Millis>,
}

/// A key that is in force.
pub struct Caller {
    pub id: String,
    pub key: Rc<Key>,
}

impl Key {
    fn changed(mut self, policy: &Policy, fields: &Json) -> Result<Self, Refusal> {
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

    fn problem(&self, now: Millis) -> Option<Refusal> {
        let cause = match (self.revoked_at, self.expires_at) {
            (Some(_), _) => "has been revoked",
            (None, Some(expires)) if expires <= now => "has expired",
            (None, _) => return None,
        };
        Some(Refusal::new(Code::InvalidApiKey, format!("This API key {cause}.")))
    }

    fn json(&self, id: &str) -> Json {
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

fn read_time(node: &Node) -> Read<Millis> {
    let time = match &node.value {
        // Beyond this, the number was meant as milliseconds.
        Value::Number(seconds) if (0.0..1e11).contains(seconds) => Some(Millis((seconds * 1e3) as u64)),
        Value::Text(text) => Millis::from_timestamp(text),
        _ => None,
    };
    time.ok_or_else(|| node.expected("an RFC 3339 time, such as \"2030-01-31T00:00:00Z\", or Unix seconds"))
}

impl Account {
    pub(super) fn key(&mut self, id: &str) -> Stored<Option<Rc<Key>>> {
        if let Some(key) = self.keys.get(id) {
            return Ok(Some(key.clone()));
        }
        let key: Option<Rc<Key>> = self.records.get(&[PREFIX, id].concat())?;
        if self.keys.len() >= MAX_CACHED {
            self.keys.clear();
        }
        self.keys.extend(key.clone().map(|key| (id.into(), key)));
        Ok(key)
    }

    fn save_key(&mut self, id: &str, key: &Key) -> Reply {
        self.keys.remove(id);
        self.records.put([PREFIX, id].concat(), key, key.revoked_at.map(|at| at + REVOKED_LISTING));
        Reply::Data(key.json(id))
    }

    pub(super) fn authenticate(&mut self, hash: &KeyHash) -> Step<Caller> {
        let caller = self.caller_by_id(&hash.id())?;
        let is_same: bool = caller.key.hash.as_bytes().ct_eq(hash.0.as_bytes()).into();
        if is_same { Ok(caller) } else { Err(Refusal::invalid_key().into()) }
    }

    pub(super) fn caller_by_id(&mut self, id: &str) -> Step<Caller> {
        let key = self.key(id)?.ok_or_else(Refusal::invalid_key)?;
        key.problem(self.now()).map_or_else(|| Ok(Caller { id: id.into(), key }), |refusal| Err(refusal.into()))
    }

    pub(super) fn valid_caller(&mut self, hash: &KeyHash) -> Stored<Option<Caller>> {
        match self.authenticate(hash) {
            Ok(caller) => Ok(Some(caller)),
            Err(super::Stop::Refused(_)) => Ok(None),
            Err(super::Stop::Fault(fault)) => Err(fault),
        }
    }

    pub(super) fn is_usable(&mut self, id: &str) -> Stored<bool> {
        Ok(self.key(id)?.is_some_and(|key| key.problem(self.now()).is_none()))
    }

    /// Adding a key that is already there changes nothing, and never brings a revoked one back.
    pub(super) fn add_key(&mut self, hash: &KeyHash, hint: &str, fields: &Json) -> Step {
        let blank = Key { hash: hash.0.clone(), hint: hint.into(), created_at: self.now(), ..Key::default() };
        let (id, key) = (hash.id(), blank.changed(&self.policy, fields)?);
        match self.key(&id)? {
            Some(known) if known.revoked_at.is_none() => return Ok(Reply::Data(known.json(&id))),
            Some(_) => return Err(Refusal::new(Code::Conflict, "This key has been revoked.").param("secret").into()),
            None if self.head.books.keys >= MAX_KEYS => {
                let message = format!("An account can have {MAX_KEYS} keys. Revoke one first.");
                return Err(Refusal::new(Code::CapExceeded, message).into());
            }
            None => self.head.books.keys += 1,
        }
        Ok(self.save_key(&id, &key))
    }

    fn existing_key(&mut self, id: &str) -> Step<Key> {
        let key = self.key(id)?.ok_or_else(|| Refusal::new(Code::NotFound, "This account has no such key."))?;
        Ok(Key::clone(&key))
    }

    pub(super) fn change_key(&mut self, id: &str, fields: &Json) -> Step {
        let key = self.existing_key(id)?.changed(&self.policy, fields)?;
        self.wake_all();
        Ok(self.save_key(id, &key))
    }

    pub(super) fn revoke_key(&mut self, id: &str) -> Step {
        let mut key = self.existing_key(id)?;
        if key.revoked_at.is_none() {
            key.revoked_at = Some(self.now());
            self.head.books.keys = self.head.books.keys.saturating_sub(1);
        }
        self.end_sessions(Some(id), Reason::KeyRevoked)?;
        self.wake_all();
        Ok(self.save_key(id, &key))
    }

    pub(super) fn list_keys(&self, cursor: &str) -> Step<Json> {
        Ok(self.records.page::<Key>(PREFIX, &read_cursor(cursor)?..END, PAGE)?.json(|id, key| key.json(id)))
    }
}
