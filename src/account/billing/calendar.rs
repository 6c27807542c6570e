//! What time does to an account's plan and credit. Whoever asks next finds it done, each step at its own time.

use crate::account::ledger::Kind;
use crate::account::records::billing::{BeforeLapse, Funding};
use crate::account::records::books::INCLUDED;
use crate::account::state::Account;
use crate::base::units::{Micros, Millis};
use crate::storage::store::Stored;

const RECORD: &str = "billing";
/// Bounds the work after a wild reading of the clock. Months before that are passed over.
const LONGEST_SILENCE: Millis = Millis::seconds(3660 * 86_400);

impl Account {
    pub(in crate::account) fn load_billing(&mut self) -> Stored<()> {
        // An import that is under way has stored a month, and nothing could end it before the settings come.
        if self.settings.is_some() {
            self.billing = self.records.get(RECORD)?.unwrap_or_default();
        }
        Ok(())
    }

    pub(super) fn save_billing(&mut self) {
        self.billing.version = 1;
        self.records.put(RECORD.into(), &self.billing, None);
    }

    /// When a month turns, credit lapses or a plan expires.
    pub(in crate::account) fn next_billing_change(&self) -> Option<Millis> {
        let month_end = self.billing.month.as_ref().map(|month| month.period.end);
        let was_assigned = self.billing.month.as_ref().is_some_and(|month| month.funding == Funding::Admin);
        let expiry = self.settings.as_ref().and_then(|settings| settings.plan_expires_at);
        let expiry = expiry.filter(|expiry| self.reviewed_at.map_or(was_assigned, |reviewed| *expiry > reviewed));
        [month_end, self.books().grants.first().map(|grant| grant.ends), expiry].into_iter().flatten().min()
    }

    /// Ends leases and credit in the order in which they fell due, so that each charge meets the money of its time.
    pub(in crate::account) fn catch_up(&mut self) -> Stored<()> {
        let now = self.now();
        let mut before = None;
        while let Some(due) = self.next_billing_change().filter(|due| *due <= now) {
            self.expire_leases(due)?;
            let (grants, month) = before.map_or_else(
                || (self.books().grants.clone(), self.billing.month.clone()),
                |before: BeforeLapse| (before.grants, before.month),
            );
            before = Some(BeforeLapse { until: due, grants, month });
            while let Some(grant) = self.books().grants.first().filter(|grant| grant.ends <= due) {
                self.end_grant(grant.entry, due)?;
            }
            self.review_as_of(due.max(now - LONGEST_SILENCE))?;
        }
        if before.is_some() {
            self.billing.before_lapse = before;
            self.save_billing();
        }
        self.expire_leases(now)?;
        if self.reviewed_at.is_none() { self.review_billing() } else { Ok(()) }
    }

    fn expire_leases(&mut self, until: Millis) -> Stored<()> {
        while let Some((id, lease)) = self.leases.take_expired(until) {
            let at = lease.expires;
            self.expire(id, lease)?;
            self.lapse_freed(at);
        }
        Ok(())
    }

    /// After anything that may have changed the plan.
    pub(in crate::account) fn review_billing(&mut self) -> Stored<()> {
        self.review_as_of(self.now())
    }

    /// Tokens with different claims may take turns, so one raises the month's credit at once and lowers it later.
    pub(in crate::account) fn review_claim(&mut self) -> Stored<()> {
        let rate = self.billing.month.as_ref().map_or(Micros::ZERO, |month| month.rate);
        let plan = self.settings.as_ref().map(|settings| self.own_plan(&self.policy, settings, self.now()));
        if plan.is_some_and(|plan| plan.included > rate) { self.review_billing() } else { Ok(()) }
    }

    /// Tells of a change of plan, and leaves the credit as it is.
    pub(in crate::account) fn review_plan(&mut self) {
        let Some(settings) = self.settings.clone().filter(|_| !self.is_guest()) else { return };
        let before = self.billing.plan.clone();
        self.note_plan(&settings, self.now());
        if self.billing.plan != before {
            self.save_billing();
        }
    }

    fn review_as_of(&mut self, at: Millis) -> Stored<()> {
        self.reviewed_at = Some(at);
        // A guest's storage does not last a month.
        let Some(settings) = self.settings.clone().filter(|_| !self.is_guest()) else { return Ok(()) };
        let before = self.billing.clone();
        // Or a customer could begin new months of an assigned plan, by subscribing and cancelling.
        if settings.assigned_plan(&self.policy, at).is_none() {
            self.billing.stripe_anchor = self.subscription().and_then(|subscribed| subscribed.state.anchor);
        }
        self.review_month(&settings, at)?;
        self.note_plan(&settings, at);
        if self.billing != before {
            self.save_billing();
        }
        Ok(())
    }

    /// The clock has come back from a leap, so what lapsed in it is returned, less what was spent meanwhile.
    pub(in crate::account) fn rewind_billing(&mut self) {
        self.reviewed_at = None;
        let now = self.now();
        let Some(before) = self.billing.before_lapse.take_if(|before| before.until > now) else { return };
        let has_turned = before.month != self.billing.month;
        let mut grants = self.books().grants.clone();
        let future =
            grants.iter().position(|grant| has_turned && grant.entry == INCLUDED).map(|place| grants.remove(place));
        let mut change = Micros::ZERO - future.map_or(Micros::ZERO, |grant| grant.left);
        let mut spent = future.map_or(Micros::ZERO, |grant| grant.spent);
        for mut grant in before.grants {
            if grants.iter().all(|kept| kept.entry != grant.entry) {
                let part = spent.min(grant.left);
                spent -= part;
                grant.left -= part;
                change += grant.left;
                grants.insert(grants.partition_point(|kept| kept.ends <= grant.ends), grant);
            }
        }
        self.books_mut().grants = grants;
        self.billing.month = before.month;
        self.save_billing();
        if !change.is_zero() {
            self.enter_at("clock", Kind::Adjustment, change, now);
        }
        self.pay_debt();
    }
}
