//! Whose an imported key is. It has no MAC, so the directory is asked, and the isolate remembers the answer.

use super::credentials::{hash, presented};
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::edge::http::request::Request;
use crate::edge::rpc::DirectoryStub;
use crate::edge::throttle::{pace::Pace, too_many_calls};
use crate::host;
use crate::protocol::directory::Query;
use crate::protocol::principal::KeyHash;
use lru::LruCache;
use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::rc::Rc;

/// How long an answer stands. The account still judges every request.
const MEMORY: Millis = Millis::MINUTE;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
const POLL: Millis = Millis(10);

/// Unknown keys are kept apart, so that no number of them pushes out one that works.
struct Lookups {
    owners: LruCache<String, (String, Millis)>,
    unknown: LruCache<String, Millis>,
    /// Being looked up since then.
    pending: LruCache<String, Millis>,
    /// By the client's address, so that one stranger does not use up everyone's.
    paces: LruCache<String, Pace<100, 500>>,
}

enum Search {
    Known(Option<String>),
    Wait,
    Ask,
    Refuse,
}

thread_local! {
    static LOOKUPS: RefCell<Lookups> = RefCell::new(Lookups {
        owners: LruCache::new(REMEMBERED),
        unknown: LruCache::new(REMEMBERED),
        pending: LruCache::new(REMEMBERED),
        paces: LruCache::new(REMEMBERED),
    });
}

impl Lookups {
    fn next(&mut self, request: &Request, key: &str) -> Search {
        let now = host::now();
        let is_within = |since: Millis, span: Millis| since.0.abs_diff(now.0) < span.0;
        let owner = self.owners.get(key).cloned();
        match &owner {
            Some((account, since)) if is_within(*since, MEMORY) => return Search::Known(Some(account.clone())),
            None if self.unknown.get(key).is_some_and(|since| is_within(*since, MEMORY)) => return Search::Known(None),
            _ => {}
        }
        if self.pending.get(key).is_some_and(|since| is_within(*since, request.config.policy.actor_timeout)) {
            return Search::Wait;
        }
        if !self.paces.get_or_insert_mut(request.network(), Pace::default).take(1, now) {
            return owner.map_or(Search::Refuse, |(account, _)| Search::Known(Some(account)));
        }
        self.pending.put(key.into(), now);
        Search::Ask
    }
}

pub async fn owner(request: &Rc<Request>, hash: &KeyHash) -> Result<Option<String>, Refusal> {
    loop {
        match LOOKUPS.with_borrow_mut(|lookups| lookups.next(request, &hash.0)) {
            Search::Known(owner) => return Ok(owner),
            Search::Refuse => return Err(too_many_calls()),
            Search::Wait => host::sleep(POLL).await,
            Search::Ask => break,
        }
    }
    let found = DirectoryStub::of(request, &hash.0).ask(&Query::FindKey { hash: hash.clone() }).await;
    LOOKUPS.with_borrow_mut(|lookups| lookups.pending.pop(&hash.0));
    let owner = found?.owner;
    remember_owner(hash, owner.as_deref(), host::now());
    Ok(owner)
}

/// The key has been refused, perhaps because it now belongs to another account.
pub fn doubt_owner(request: &Request) {
    if let Some(key) = presented(request).next().filter(|_| request.config.policy.imported_keys) {
        LOOKUPS.with_borrow_mut(|lookups| lookups.owners.get_mut(&hash(key).0).map(|(_, since)| *since = Millis::ZERO));
    }
}

pub fn remember_owner(hash: &KeyHash, account: Option<&str>, now: Millis) {
    LOOKUPS.with_borrow_mut(|lookups| match account {
        Some(account) => _ = lookups.owners.put(hash.0.clone(), (account.into(), now)),
        None => {
            lookups.owners.pop(&hash.0);
            lookups.unknown.put(hash.0.clone(), now);
        }
    });
}
