//! On whose authority a command is sent.

use crate::policy::sign_in::ANONYMOUS;
use serde::de::{self, MapAccess, value::MapAccessDeserializer};
use serde::{Deserialize, Deserializer, Serialize};

/// Of the hash in a guest's account.
pub const GUEST_DIGITS: usize = 32;
const KEY_ID_PREFIX: &str = "key_";

/// A key's SHA-256 in hex. The key itself never leaves the edge.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct KeyHash(pub String);

/// A key travels as a string, and a token caller as an object.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Principal {
    Key(KeyHash),
    Token(Box<TokenCaller>),
}

/// A caller with a login token or with nothing. The edge has checked it, and the account takes its word.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TokenCaller {
    /// It stands wherever a key's id does.
    pub id: String,
    pub plan: Option<String>,
    pub is_guest: bool,
    /// Others may share its account, with tokens that claim other plans.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_member: bool,
}

impl KeyHash {
    pub fn id(&self) -> String {
        [KEY_ID_PREFIX, self.0.get(..16).unwrap_or_default()].concat()
    }
}

/// As against a token caller's.
pub fn is_key_id(id: &str) -> bool {
    id.starts_with(KEY_ID_PREFIX)
}

impl From<KeyHash> for Principal {
    fn from(hash: KeyHash) -> Self {
        Self::Key(hash)
    }
}

impl Principal {
    pub fn id(&self) -> String {
        match self {
            Self::Key(hash) => hash.id(),
            Self::Token(token_caller) => token_caller.id.clone(),
        }
    }

    /// No caller of any account has the same.
    pub fn fingerprint(&self) -> &str {
        match self {
            Self::Key(hash) => &hash.0,
            Self::Token(token_caller) => &token_caller.id,
        }
    }

    pub fn token_caller(&self) -> Option<&TokenCaller> {
        if let Self::Token(token_caller) = self { Some(token_caller) } else { None }
    }
}

/// An account's name where it shares something with others. Addresses are cheap, so all guests have one share.
pub fn sharing_name(account: &str) -> &str {
    match account.split_once(':') {
        Some((ANONYMOUS, hash)) if hash.len() == GUEST_DIGITS => "(guests)",
        _ => account,
    }
}

/// By hand, since a derived untagged enum would copy every command's key through a buffer.
impl<'de> Deserialize<'de> for Principal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EitherForm)
    }
}

struct EitherForm;

impl<'de> de::Visitor<'de> for EitherForm {
    type Value = Principal;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a key's hash or a token caller")
    }

    fn visit_str<E>(self, hash: &str) -> Result<Principal, E> {
        Ok(KeyHash(hash.into()).into())
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Principal, A::Error> {
        Deserialize::deserialize(MapAccessDeserializer::new(fields)).map(Principal::Token)
    }
}
