//! API keys and session tokens. Each carries its account's id and a MAC, so a forged one wakes no actor.
//!
//! The format is a prefix, then base64url of: the account id, 16 bytes, and the first 16 bytes of
//! HMAC-SHA256 over the prefix and both of those. The prefix holds the format's version.

use super::call::Call;
use super::link::{self, Link};
use super::{Handled, headers::Headers};
use crate::account::command::KeyHash;
use crate::account::directory::Query;
use crate::account::id::hex;
use crate::account::verdict::Refusal;
use crate::policy::errors::Code;
use crate::policy::units::Millis;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::collections::HashMap;

pub const KEY_PREFIX: &str = "wk1_";
pub const TOKEN_PREFIX: &str = "wt1_";
pub const KEY_HEADERS: [&str; 4] = ["authorization", "x-api-key", "api-key", "x-goog-api-key"];
pub const KEY_PROTOCOL: &str = "openai-insecure-api-key.";
const MAX_KEY_LENGTH: usize = 512;
/// How long an isolate remembers whose an imported key is. The account still judges every request.
const OWNER_MEMORY: Millis = Millis::MINUTE;
const MAX_OWNERS: usize = 10_000;

/// The first secret signs, and any of them verifies.
pub struct Signer {
    current: Hmac<Sha256>,
    earlier: Vec<Hmac<Sha256>>,
}

impl Signer {
    pub fn new(secrets: &[String]) -> Option<Self> {
        let mut macs = secrets.iter().filter_map(|secret| Hmac::new_from_slice(secret.as_bytes()).ok());
        Some(Self { current: macs.next()?, earlier: macs.collect() })
    }

    pub fn sign(&self, prefix: &str, account: &str, number: u128) -> String {
        let mut bytes = [account.as_bytes(), &number.to_be_bytes()].concat();
        let mac = self.current.clone().chain_update(prefix).chain_update(&bytes).finalize().into_bytes();
        bytes.extend(mac.iter().take(16));
        [prefix, &BASE64_URL_SAFE_NO_PAD.encode(bytes)].concat()
    }

    /// The account and the number that were signed.
    pub fn verify(&self, prefix: &str, text: &str) -> Option<(String, u128)> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text.strip_prefix(prefix)?).ok()?;
        let (signed, mac) = bytes.split_last_chunk::<16>()?;
        let (account, number) = signed.split_last_chunk::<16>()?;
        let verifies = |key: &Hmac<Sha256>| {
            key.clone().chain_update(prefix).chain_update(signed).verify_truncated_left(mac).is_ok()
        };
        std::iter::once(&self.current).chain(&self.earlier).find(|key| verifies(key))?;
        Some((String::from_utf8(account.into()).ok()?, u128::from_be_bytes(*number)))
    }
}

/// A key whose account is known. Only that account can say whether the key is still in force.
pub struct Caller {
    pub account: String,
    pub hash: KeyHash,
    /// It has a valid MAC; an imported key has none.
    pub is_signed: bool,
}

impl Caller {
    pub fn link<'a>(&'a self, call: &'a Call) -> Link<'a> {
        Link { call, account: &self.account }
    }
}

pub fn hash(key: &str) -> KeyHash {
    KeyHash(hex(&Sha256::digest(key)))
}

pub fn is_importable(key: &str) -> bool {
    (8..=MAX_KEY_LENGTH).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_graphic())
}

pub fn bearer(authorization: &str) -> Option<&str> {
    let (scheme, token) = authorization.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub fn protocols(headers: &Headers) -> impl Iterator<Item = &str> {
    headers.get("sec-websocket-protocol").into_iter().flat_map(|list| list.split(',')).map(str::trim)
}

/// Everything that the client has sent in a key's place. Some SDKs fill more than one.
pub fn presented(headers: &Headers) -> impl Iterator<Item = &str> {
    let in_header = |name: &'static str| match name {
        "authorization" => bearer(headers.get(name)?),
        _ => headers.get(name),
    };
    let in_protocols = std::iter::once(headers).flat_map(protocols).filter_map(|name| name.strip_prefix(KEY_PROTOCOL));
    KEY_HEADERS
        .into_iter()
        .filter_map(in_header)
        .chain(in_protocols)
        .filter(|key| (1..=MAX_KEY_LENGTH).contains(&key.len()))
}

pub async fn identify(call: &Call) -> Handled<Caller> {
    let found = find(call).await;
    let mut notes = call.notes();
    match &found {
        Ok(caller) => (notes.log.account, notes.log.key_id) = (Some(caller.account.clone()), Some(caller.hash.id())),
        Err(_) => notes.has_asked = true,
    }
    found
}

async fn find(call: &Call) -> Handled<Caller> {
    let signed = |key| Some((call.config.signer.verify(KEY_PREFIX, key)?.0, key));
    if let Some((account, key)) = presented(&call.headers).find_map(signed) {
        return Ok(Caller { account, hash: hash(key), is_signed: true });
    }
    let missing =
        || Refusal::new(Code::InvalidApiKey, "No API key was sent. Send it as \"Authorization: Bearer KEY\".");
    let key = presented(&call.headers).next().ok_or_else(missing)?;
    if !call.config.policy.imported_keys || key.starts_with(KEY_PREFIX) || !is_importable(key) {
        return Err(Refusal::invalid_key());
    }
    let hash = hash(key);
    let account = Box::pin(owner(call, &hash)).await?.ok_or_else(Refusal::invalid_key)?;
    Ok(Caller { account, hash, is_signed: false })
}

thread_local! {
    static OWNERS: RefCell<HashMap<String, (String, Millis)>> = RefCell::default();
}

async fn owner(call: &Call, hash: &KeyHash) -> Handled<Option<String>> {
    let known = OWNERS.with_borrow(|owners| owners.get(&hash.0).filter(|(_, until)| *until > call.started).cloned());
    if let Some((account, _)) = known {
        return Ok(Some(account));
    }
    let owner = link::directory(call, &hash.0, &Query::FindKey { hash: hash.clone() }).await?.owner;
    if let Some(account) = &owner {
        remember_owner(hash, account, call.started);
    }
    Ok(owner)
}

/// The key has been refused, perhaps because it now belongs to another account.
pub fn forget_owner(call: &Call) {
    if let Some(key) = presented(&call.headers).next().filter(|_| call.config.policy.imported_keys) {
        OWNERS.with_borrow_mut(|owners| owners.remove(&hash(key).0));
    }
}

pub fn remember_owner(hash: &KeyHash, account: &str, now: Millis) {
    OWNERS.with_borrow_mut(|owners| {
        if owners.len() >= MAX_OWNERS {
            owners.clear();
        }
        owners.insert(hash.0.clone(), (account.into(), now + OWNER_MEMORY));
    });
}
