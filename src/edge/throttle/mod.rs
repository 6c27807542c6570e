//! What this isolate has lately seen of each caller, and the rate of the calls that cost a caller nothing.
//! No limit of a plan's counts those, and each of them is work for the account's actor.

mod kinds;
pub mod pace;
pub mod refusal_cache;

use super::auth::caller::Caller;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::host;
use crate::policy::limit::Scope;
use crate::protocol::command::Admit;
use crate::protocol::verdict::{Answer, Kept, Reply};
use kinds::{Kinds, Likeness, Outlook};
use lru::LruCache;
use pace::Pace;
use std::cell::RefCell;
use std::num::NonZeroUsize;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
const BURST: u64 = 500;
/// A free reply counts as one more call for each of these.
const BYTES_PER_CALL: usize = 64 << 10;
/// How long after a flood an account's own actor is not taken to have failed by itself.
const FLOOD_MEMORY: Millis = Millis::MINUTE;

type Calls = Pace<100, BURST>;

#[derive(Clone, Copy)]
pub enum Purpose {
    /// The caller's quota status, a list, a repeat or a refusal.
    Inquiry,
    /// Keeps a session alive, connects it or ends it. It has a rate of its own, since paid work depends on it.
    Upkeep,
}

#[derive(Default)]
struct Conduct {
    inquiries: Calls,
    upkeep: Calls,
    /// Requests that may or may not be paid for, once the inquiries are used up.
    trials: Calls,
    /// The same for models that the policy does not name, of which a caller can invent any number.
    unnamed_trials: Calls,
    /// From keys that no longer work. Whoever has one must not use up the account's own calls.
    dead_keys: Calls,
    /// KiB of large bodies that were read and then not sent.
    wasted: Pace<{ 8 << 10 }, { 512 << 10 }>,
    /// JSON values in large bodies for weir's own endpoints.
    parsed: Pace<100_000, 4_000_000>,
    /// Every admit, where the policy fails open.
    admits: Pace<100, 100>,
    flooded_at: Option<Millis>,
    /// Its last word was that it is suspended, or out of money.
    is_barred: bool,
}

struct Memory {
    accounts: LruCache<String, Conduct>,
    /// Whether each key worked when it was last tried, by its hash.
    keys: LruCache<String, bool>,
    kinds: Kinds,
}

thread_local! {
    static MEMORY: RefCell<Memory> = RefCell::new(Memory {
        accounts: LruCache::new(REMEMBERED),
        keys: LruCache::new(REMEMBERED),
        kinds: Kinds::new(),
    });
}

fn conduct<T>(account: &str, work: impl FnOnce(&mut Conduct) -> T) -> T {
    MEMORY.with_borrow_mut(|memory| work(memory.accounts.get_or_insert_mut_ref(account, Conduct::default)))
}

fn key_worked(caller: &Caller) -> Option<bool> {
    MEMORY.with_borrow_mut(|memory| memory.keys.get(caller.principal.fingerprint()).copied())
}

pub fn has_worked(caller: &Caller) -> bool {
    key_worked(caller) == Some(true)
}

/// Notes what an answer says of the key that asked.
pub fn note_key(caller: &Caller, answer: &Answer) {
    let is_dead = answer.reply.refusal().is_some_and(|refusal| refusal.code == Code::InvalidApiKey);
    if is_dead || answer.quota_status.is_some() {
        MEMORY.with_borrow_mut(|memory| {
            *memory.keys.get_or_insert_mut_ref(caller.principal.fingerprint(), || true) = !is_dead
        });
    }
}

pub fn too_many_calls() -> Refusal {
    let message = "Too many calls that cost nothing, such as refused or repeated ones, have been made.";
    Refusal::new(Code::RateLimitExceeded, message).limit("free_calls").wait(Millis::seconds(1))
}

fn allow(account: &str, take: impl FnOnce(&mut Conduct, Millis) -> bool) -> Result<(), Refusal> {
    let now = host::now();
    conduct(account, |conduct| {
        if take(conduct, now) {
            return Ok(());
        }
        conduct.flooded_at = Some(now);
        Err(too_many_calls().wait(conduct.inquiries.wait().max(Millis::seconds(1))))
    })
}

/// Before a call that is known to be free.
pub fn free_call(caller: &Caller, purpose: Purpose) -> Result<(), Refusal> {
    match key_worked(caller) {
        Some(false) => allow(&caller.account, |conduct, now| conduct.dead_keys.take(1, now)),
        _ => account_call(&caller.account, purpose),
    }
}

pub fn account_call(account: &str, purpose: Purpose) -> Result<(), Refusal> {
    allow(account, |conduct, now| match purpose {
        Purpose::Inquiry => conduct.inquiries.take(1, now),
        Purpose::Upkeep => conduct.upkeep.take(1, now),
    })
}

/// Before a free reply of this size is sent. The actor has read it already, so it counts even if it is refused.
pub fn free_reply(account: &str, bytes: usize) -> Result<(), Refusal> {
    let calls = (bytes / BYTES_PER_CALL) as u64;
    allow(account, |conduct, now| calls == 0 || conduct.inquiries.borrow(calls, now))
}

pub fn before_parsing(caller: &Caller) -> Result<(), Refusal> {
    allow(&caller.account, |conduct, now| conduct.parsed.borrow(0, now))
        .map_err(|refusal| refusal.wait(conduct(&caller.account, |conduct| conduct.parsed.wait())))
}

pub fn after_parsing(caller: &Caller, values: usize) {
    conduct(&caller.account, |conduct| conduct.parsed.borrow(values as u64, host::now()));
}

/// Before an admit, of which only the answer tells whether it was free.
pub fn before_admit(caller: &Caller, admit: &Admit, now: Millis) -> Result<(), Refusal> {
    if key_worked(caller) == Some(false) {
        return free_call(caller, Purpose::Inquiry);
    }
    let outlook = MEMORY.with_borrow_mut(|memory| {
        let is_used_up = memory.accounts.get_mut(&caller.account)?.inquiries.left(now) == 0;
        is_used_up.then(|| memory.kinds.outlook(admit, now))
    });
    match outlook {
        None | Some(Outlook::Paid) => Ok(()),
        Some(Outlook::Free) => allow(&caller.account, |_, _| false),
        Some(Outlook::Unknown) if is_named(&admit.demand.model) => {
            allow(&caller.account, |conduct, now| conduct.trials.take(1, now))
        }
        Some(Outlook::Unknown) => allow(&caller.account, |conduct, now| conduct.unnamed_trials.take(1, now)),
    }
}

fn is_named(model: &str) -> bool {
    model.is_empty() || host::policy().is_ok_and(|policy| policy.spells_out(model))
}

/// An error means that the answer is a kept reply, too large to be given now.
pub fn after_admit(caller: &Caller, admit: &Admit, answer: &Answer, now: Millis) -> Result<(), Refusal> {
    note_key(caller, answer);
    let code = if let Reply::Refused(refusal) = &answer.reply { Some(refusal.code) } else { None };
    MEMORY.with_borrow_mut(|Memory { accounts, kinds, .. }| {
        if let Reply::Admitted(_) = answer.reply {
            kinds.admitted(admit, now);
            if let Some(conduct) = accounts.get_mut(&caller.account) {
                conduct.is_barred = false;
            }
        } else if code != Some(Code::InvalidApiKey) {
            let conduct = accounts.get_or_insert_mut_ref(&caller.account, Conduct::default);
            conduct.inquiries.spend(1, now);
            conduct.is_barred |= matches!(code, Some(Code::AccountSuspended | Code::InsufficientBalance));
            match code {
                None | Some(Code::InProgress | Code::NotReplayable | Code::Conflict) => kinds.repeated(admit),
                Some(_) => {
                    let user = if refused_by(answer) == Some(Scope::User) { &admit.demand.user } else { "" };
                    kinds.refused(kinds.likeness(admit, user), now);
                }
            }
        }
    });
    match &answer.reply {
        Reply::Replay(Kept::Reply(reply)) => free_reply(&caller.account, reply.size()),
        _ => Ok(()),
    }
}

/// Of an admitted request, which is a free call after all if a queue or an upstream turns it away.
#[derive(Clone, Copy)]
pub struct RequestKind(Likeness);

impl RequestKind {
    pub fn of(admit: &Admit) -> Self {
        Self(MEMORY.with_borrow(|memory| memory.kinds.likeness(admit, "")))
    }

    pub fn turned_away(self, account: &str) {
        let now = host::now();
        conduct(account, |conduct| conduct.inquiries.spend(1, now));
        MEMORY.with_borrow_mut(|memory| memory.kinds.turned_away(self.0, now));
    }
}

fn refused_by(answer: &Answer) -> Option<Scope> {
    Some(host::policy().ok()?.limit(answer.reply.refusal()?.limit.as_deref()?)?.by)
}

/// Counts an admit under a policy that fails open.
pub fn count_admit(account: &str) {
    _ = allow(account, |conduct, now| conduct.admits.take(1, now));
}

pub fn note_overload(account: &str) {
    _ = allow(account, |_, _| false);
}

pub fn note_suspension(account: &str, is_suspended: bool) {
    conduct(account, |conduct| conduct.is_barred = is_suspended);
}

/// Whether the account's own traffic may be why its actor is slow.
pub fn has_flooded(account: &str, now: Millis) -> bool {
    conduct(account, |conduct| conduct.flooded_at.is_some_and(|at| (at..at + FLOOD_MEMORY).contains(&now)))
}

/// Whether the account, when it last spoke, would have refused this caller whatever it asked.
pub fn is_barred(caller: &Caller) -> bool {
    key_worked(caller) == Some(false) || conduct(&caller.account, |conduct| conduct.is_barred)
}

/// The work of reading a large body. It counts against the account unless the body is sent.
pub struct Effort {
    account: String,
    pub bytes: usize,
}

impl Effort {
    pub fn begin(caller: &Caller) -> Result<Self, Refusal> {
        allow(&caller.account, |conduct, now| conduct.wasted.left(now) >= 48 << 10)
            .map_err(|refusal| refusal.wait(Millis::seconds(6)))?;
        Ok(Self { account: caller.account.clone(), bytes: 0 })
    }

    pub fn was_useful(mut self) {
        self.bytes = 0;
    }
}

impl Drop for Effort {
    fn drop(&mut self) {
        conduct(&self.account, |conduct| conduct.wasted.spend(self.bytes as u64 >> 10, host::now()));
    }
}
