//! Who a login token stands for. One that has been verified is remembered.

mod key;
mod key_sets;
#[cfg(test)]
mod tests;
mod token;

use super::caller::{Caller, Proof, is_account_id};
use super::end_user;
use crate::base::boxed::boxed;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::http::request::Request;
use crate::host;
use crate::policy::sign_in::{Issuer, KeySource, name_in};
use crate::protocol::principal::{Principal, TokenCaller};
use key::Key;
use key_sets::{FRESH_FOR, Want};
use lru::LruCache;
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::num::NonZeroUsize;
use token::{Token, bad_token};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

#[derive(Clone)]
pub enum Holder {
    SignedIn(Caller),
    Anonymous,
}

struct Verified {
    holder: Holder,
    during: std::ops::Range<Millis>,
    /// Of the key sets, so that a key that is withdrawn takes its tokens with it.
    revision: u64,
}

thread_local! {
    /// By the token's hash.
    static VERIFIED: RefCell<LruCache<[u8; 32], Verified>> = RefCell::new(LruCache::new(REMEMBERED));
}

/// Its first part is JSON in base64url.
pub fn looks_like_token(text: &str) -> bool {
    text.starts_with('e') && text.contains('.')
}

/// `None` if the text is no token, or is from none of the policy's issuers.
pub async fn holder(request: &Request, text: &str) -> Result<Option<Holder>, Refusal> {
    let hash: [u8; 32] = Sha256::digest(text).into();
    let now = host::now();
    let is_current = |known: &&Verified| known.during.contains(&now) && known.revision == key_sets::revision();
    if let Some(holder) = VERIFIED.with_borrow_mut(|all| Some(all.get(&hash).filter(is_current)?.holder.clone())) {
        return Ok(Some(holder));
    }
    let Some(verified) = boxed(verify(request, text, now)).await? else { return Ok(None) };
    let holder = verified.holder.clone();
    VERIFIED.with_borrow_mut(|all| all.put(hash, verified));
    Ok(Some(holder))
}

async fn verify(request: &Request, text: &str, now: Millis) -> Result<Option<Verified>, Refusal> {
    let Some(token) = Token::parse(text) else { return Ok(None) };
    let mut issuers = request.config.policy.issuers.iter().filter(|it| token.issuer() == Some(&it.id)).peekable();
    if issuers.peek().is_none() {
        return Ok(None);
    }
    // A service that is moving from a secret to a key set has a table for each.
    let is_shared_secret = token.algorithm() == Some("HS256");
    let mut meant = issuers.filter(|issuer| issuer.is_audience_of(&token.claims)).peekable();
    meant.peek().ok_or_else(|| bad_token("is for another audience"))?;
    let is_known = matches!(token.algorithm(), Some("HS256" | "RS256" | "ES256" | "EdDSA"));
    let issuer = meant.find(|issuer| is_known && matches!(issuer.keys, KeySource::Secret(_)) == is_shared_secret);
    let issuer = issuer.ok_or_else(|| bad_token("is not signed with an algorithm that its issuer uses"))?;
    let until = token.good_until(now)?.min(now + FRESH_FOR);
    let revision = check_signature(request, issuer, &token).await?;
    let holder = if token.is_anonymous() { Holder::Anonymous } else { Holder::SignedIn(caller_of(issuer, &token)?) };
    Ok(Some(Verified { holder, during: now..until, revision }))
}

/// Gives the revision of the key sets that it went by.
async fn check_signature(request: &Request, issuer: &Issuer, token: &Token<'_>) -> Result<u64, Refusal> {
    for want in [Want::Cached, Want::Newer] {
        let keys = match &issuer.keys {
            KeySource::Published(url) => key_sets::keys(request, url, want).await?,
            KeySource::Secret(name) => {
                request.config.variables.text(name).iter().map(|it| Key::of_secret(it)).collect()
            }
        };
        let revision = key_sets::revision();
        let named: Vec<&Key> = keys.iter().filter(|key| key.is_named_by(token)).collect();
        for key in &named {
            if key.has_signed(token).await {
                return Ok(revision);
            }
        }
        let may_be_new = named.is_empty() || token.key_id().is_none();
        if !may_be_new || matches!(issuer.keys, KeySource::Secret(_)) {
            break;
        }
    }
    Err(bad_token("is not signed by its issuer"))
}

fn caller_of(issuer: &Issuer, token: &Token) -> Result<Caller, Refusal> {
    let claims = &token.claims;
    let claim = &issuer.account_claim;
    let name = name_in(claims, claim).ok_or_else(|| bad_token(&format!("has no {claim} claim")))?;
    let mut account = [&issuer.name, ":", &name].concat();
    if !is_account_id(&name) || !is_account_id(&account) {
        // No id begins with `_`, so no claim can pose as another's hash.
        account = [&issuer.name, ":_", &hex::encode(Sha256::digest(&name))].concat();
    }
    let subject = name_in(claims, "sub").unwrap_or(name.clone());
    let is_member = issuer.plan_claim.is_some() && subject != name;
    let user = issuer.user_claim.as_ref().and_then(|claim| name_in(claims, claim));
    let user = end_user::hash(&account, user.as_ref().unwrap_or(&subject));
    let id = ["sub_", &end_user::hash(&account, &subject)].concat();
    let token_caller = TokenCaller { id, plan: issuer.plan_in(claims).map(Into::into), is_guest: false, is_member };
    Ok(Caller { account, principal: Principal::Token(Box::new(token_caller)), user, proof: Proof::Signature })
}
