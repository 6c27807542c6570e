//! Charges a session's tokens as its edge reports them.

use crate::account::admission::rules::{Subkey, named, rules};
use crate::account::records::books::Payer;
use crate::account::records::key::ValidKey;
use crate::account::state::{Account, Step};
use crate::base::id::LeaseId;
use crate::base::units::Micros;
use crate::base::usage::Usage;
use crate::policy::limit::Count;
use crate::protocol::session::{Reason, Session, TokenBill};
use crate::protocol::verdict::Reply;
use crate::storage::store::Stored;
use crate::window::amounts::Amounts;

impl Account {
    /// `total` is all since the session began, so a repeat adds nothing. It may come after the session's end.
    pub(in crate::account) fn charge_session_tokens(&mut self, id: LeaseId, total: TokenBill) -> Step {
        let Some(mut session) = self.stored_session(id)? else { return Ok(Reply::Ended(Reason::Deleted)) };
        let earlier = session.used.unwrap_or_default();
        if total.usage.total() > earlier.usage.total() {
            let usage = Usage {
                input: total.usage.input - earlier.usage.input,
                cached: total.usage.cached - earlier.usage.cached,
                output: total.usage.output - earlier.usage.output,
            };
            let total_cost = if session.is_shadowed { Micros::ZERO } else { total.cost };
            let cost = total_cost - earlier.cost;
            session.used = Some(TokenBill { cost: total_cost, ..total });
            self.save_session(&session);
            session.model = self.counted_model(&session.model)?.into();
            let payer = Payer {
                key: &session.key,
                model: &session.model,
                is_unbilled: session.is_unbilled,
                claim: session.claim.as_deref(),
            };
            self.book_use(payer, usage, cost, self.now())?;
            let is_limit_spent = self.count_session_use(&session, usage, cost)?;
            let is_balance_spent = session.ask.needs_balance
                && !session.is_unbilled
                && self.books().balance - self.leases.held() <= Micros::ZERO;
            if !self.policy.shadow && (is_balance_spent || is_limit_spent) {
                let reason = if is_balance_spent { Reason::InsufficientBalance } else { Reason::RateLimitExceeded };
                self.end_session(id, reason, self.now())?;
            }
        }
        let end = self.stored_session(id)?.and_then(|session| session.end);
        Ok(end.map_or(Reply::Done, |(_, reason)| Reply::Ended(reason)))
    }

    /// True if a limit has no room left.
    fn count_session_use(&mut self, session: &Session, usage: Usage, cost: Micros) -> Stored<bool> {
        let policy = self.policy.clone();
        let (Some(sessions), Some(settings), Some(key)) =
            (&policy.sessions, self.settings_under(session.claim.as_deref()).ok(), self.holder(&session.key)?)
        else {
            return Ok(false);
        };
        let caller = ValidKey { id: session.key.clone(), key };
        let effective = self.effective_plan(&policy, &settings)?;
        let limits = named(&policy, &sessions.limits).filter(|limit| limit.count != Count::Requests);
        let amounts = Amounts::of_request(&usage, cost);
        let mut is_spent = false;
        for rule in rules(&effective, limits, &caller, Subkey { model: &session.model, user: &session.user }) {
            let count = rule.limit.count;
            self.counters.reserve(&self.records, &rule.counter, count, rule.shape(), amounts.of(count))?;
            is_spent |= rule.refuses() && self.counter(&rule)?.used() >= rule.quota.capacity;
        }
        Ok(is_spent)
    }
}
