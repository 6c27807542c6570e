//! The edge's part of `[hard_retries]`: what makes two requests the same, and letting the account see their refusals.

use crate::base::refusal::Refusal;
use crate::edge::auth::Caller;
use crate::edge::http::request::Request;
use crate::edge::rpc::AccountStub;
use crate::policy::hard_retries::HARD_RETRIES;
use crate::protocol::command::{Command, Fingerprint};
use lru::LruCache;
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::rc::Rc;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

thread_local! {
    /// Requests whose last refusal was not a pause.
    static REFUSED: RefCell<LruCache<Fingerprint, ()>> = RefCell::new(LruCache::new(REMEMBERED));
}

/// `None` unless the policy looks for hard retries.
pub fn fingerprint(
    request: &Request,
    caller: &Caller,
    path: &str,
    hash_body: impl FnOnce(&mut Sha256),
) -> Option<Fingerprint> {
    request.config.policy.hard_retries?;
    let short = |hash: Sha256| hex::encode(hash.finalize().get(..12).unwrap_or_default());
    let mut hash = Sha256::new_with_prefix([&request.method, " ", path, "?", &request.query, "\n"].concat());
    hash_body(&mut hash);
    Some(Fingerprint {
        sender: short(Sha256::new_with_prefix(caller.principal.fingerprint()).chain_update(&caller.user)),
        request: short(hash),
    })
}

/// The edge must not refuse such a request by itself, or the account could not count it.
pub fn may_be_one(fingerprint: Option<&Fingerprint>) -> bool {
    fingerprint.is_some_and(|fingerprint| REFUSED.with_borrow(|refused| refused.contains(fingerprint)))
}

pub fn note_refusal(fingerprint: Option<&Fingerprint>, refusal: &Refusal) {
    let Some(fingerprint) = fingerprint else { return };
    REFUSED.with_borrow_mut(|refused| match refusal.limit.as_deref() {
        Some(HARD_RETRIES) => refused.pop(fingerprint),
        _ => refused.put(fingerprint.clone(), ()),
    });
}

/// For a 429 that came after admission. The account hears of it before the client, whose wait then ends no sooner.
pub async fn report(request: &Rc<Request>, account: &str, fingerprint: Fingerprint, refusal: &Refusal) {
    if let Some(wait) = refusal.wait.filter(|_| refusal.code.is_limiting()) {
        _ = AccountStub::new(request, account).ask(&Command::ToldToWait { fingerprint, wait }).await;
    }
}
