//! Checking, adding and revoking an account's keys.

use super::records::key::{Key, ValidKey};
use super::state::{Account, Step, Stop};
use crate::base::code::Code;
use crate::base::cursor::read_cursor;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::protocol::principal::{KeyHash, Principal, is_key_id};
use crate::protocol::session::Reason;
use crate::protocol::verdict::Reply;
use crate::storage::records::END;
use crate::storage::store::Stored;
use serde_json::Value as Json;
use std::rc::Rc;
use subtle::ConstantTimeEq;

pub const MAX_KEYS: u64 = 10_000;
const PREFIX: &str = "key/";
const PAGE: usize = 1000;
const MAX_CACHED: usize = 4096;
/// A revoked key stays in the list for this long. Without its record it is still refused.
const REVOKED_LISTING: Millis = Millis::seconds(30 * 86_400);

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
        Reply::data(key.json(id))
    }

    pub(super) fn authenticate(&mut self, principal: &Principal) -> Step<ValidKey> {
        let hash = match principal {
            Principal::Key(hash) => hash,
            Principal::Token(token_caller) => return Ok(self.accept_token(token_caller)?),
        };
        let caller = self.caller_by_id(&hash.id())?;
        let is_same: bool = caller.key.hash.as_bytes().ct_eq(hash.0.as_bytes()).into();
        if is_same { Ok(caller) } else { Err(Refusal::invalid_key().into()) }
    }

    /// The key behind a lease or a counter, which may be a token caller's.
    pub(super) fn holder(&mut self, id: &str) -> Stored<Option<Rc<Key>>> {
        if is_key_id(id) { self.key(id) } else { Ok(Some(Rc::default())) }
    }

    pub(super) fn caller_by_id(&mut self, id: &str) -> Step<ValidKey> {
        let key = self.holder(id)?.ok_or_else(Refusal::invalid_key)?;
        key.problem(self.now()).map_or_else(|| Ok(ValidKey { id: id.into(), key }), |refusal| Err(refusal.into()))
    }

    pub(super) fn valid_caller(&mut self, principal: &Principal) -> Stored<Option<ValidKey>> {
        match self.authenticate(principal) {
            Ok(caller) => Ok(Some(caller)),
            Err(Stop::Refused(_)) => Ok(None),
            Err(Stop::Fault(fault)) => Err(fault),
        }
    }

    pub(super) fn is_usable(&mut self, id: &str) -> Stored<bool> {
        Ok(self.holder(id)?.is_some_and(|key| key.problem(self.now()).is_none()))
    }

    /// Adding a key that is already there changes nothing, and never brings a revoked one back.
    pub(super) fn add_key(&mut self, hash: &KeyHash, hint: &str, fields: &Json) -> Step {
        let blank = Key { hash: hash.0.clone(), hint: hint.into(), created_at: self.now(), ..Key::default() };
        let id = hash.id();
        let key = blank.changed(&self.policy, fields)?;
        match self.key(&id)? {
            Some(known) if known.revoked_at.is_none() => return Ok(Reply::data(known.json(&id))),
            Some(_) => return Err(Refusal::new(Code::Conflict, "This key has been revoked.").param("secret").into()),
            None if self.books().keys >= MAX_KEYS => {
                let message = format!("An account can have {MAX_KEYS} keys. Revoke one first.");
                return Err(Refusal::new(Code::CapExceeded, message).into());
            }
            None => self.books_mut().keys += 1,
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
            self.books_mut().keys = self.books().keys.saturating_sub(1);
        }
        self.end_sessions(Some(id), Reason::KeyRevoked)?;
        self.wake_all();
        Ok(self.save_key(id, &key))
    }

    pub(super) fn list_keys(&self, cursor: &str) -> Step<Json> {
        Ok(self.records.page::<Key>(PREFIX, &read_cursor(cursor)?..END, PAGE)?.json(|id, key| key.json(id)))
    }
}
