//! Callers with a login token or with nothing. Their account is made on first use, and a guest's goes by itself.

use super::records::key::ValidKey;
use super::state::Account;
use crate::admin::settings::{Registration, Settings};
use crate::base::refusal::Refusal;
use crate::base::units::Millis;
use crate::protocol::principal::{Principal, TokenCaller};
use crate::protocol::verdict::Reply;
use crate::storage::store::Stored;
use std::rc::Rc;

/// How long a guest's storage outlasts its windows.
const GRACE: Millis = Millis::seconds(1);
/// A member's claim is remembered for at least this long after its last request.
const CLAIM_MEMORY: Millis = Millis::seconds(30 * 86_400);

/// `claim` takes the place of the latest token's. An empty one is no claim.
pub fn with_claim(settings: &Rc<Settings>, claim: Option<&str>) -> Rc<Settings> {
    match claim.map(|claim| Some(claim).filter(|claim| !claim.is_empty())) {
        Some(claim) if claim != settings.claimed_plan.as_deref() => {
            Rc::new(Settings { claimed_plan: claim.map(Into::into), ..Settings::clone(settings) })
        }
        _ => settings.clone(),
    }
}

impl Account {
    /// Each request is judged by its own token's plan. Only one that is admitted stores that, or a guest's account.
    pub(super) fn accept_token(&mut self, token_caller: &TokenCaller) -> Stored<ValidKey> {
        let claimed_plan = token_caller.plan.clone();
        match self.settings.as_mut() {
            Some(settings) if settings.claimed_plan == claimed_plan => {}
            Some(settings) => {
                let settings = Rc::make_mut(settings);
                let earlier = std::mem::replace(&mut settings.claimed_plan, claimed_plan);
                let announced = settings.announced_claim.take().or(earlier).unwrap_or_default();
                settings.announced_claim = token_caller.is_member.then_some(announced);
                self.has_unsaved_claim = true;
                self.review_claim()?;
            }
            None => {
                self.discard_restore()?;
                let registration = if token_caller.is_guest { Registration::Guest } else { Registration::Pending };
                let settings = Settings { created_at: self.now(), claimed_plan, registration, ..Settings::default() };
                self.settings = Some(Rc::new(settings));
                self.has_unsaved_claim = true;
                if !token_caller.is_guest {
                    self.save_settings();
                    self.grant_on_signup()?;
                    self.review_billing()?;
                }
            }
        }
        Ok(ValidKey::of_token(&token_caller.id))
    }

    /// The settings by which a lease with this claim is judged.
    pub(super) fn settings_under(&self, claim: Option<&str>) -> Result<Rc<Settings>, Refusal> {
        Ok(with_claim(&self.settings()?, claim))
    }

    /// Members take turns with different claims, so only a change in one member's own is news.
    fn follow_member(&mut self, member: &TokenCaller) -> Stored<()> {
        let key = ["claim/", &member.id].concat();
        let claim = member.plan.clone().unwrap_or_default();
        let known: Option<(String, Millis)> = self.records.get(&key)?;
        let has_changed = known.as_ref().is_some_and(|(known, _)| *known != claim);
        if has_changed || known.is_none_or(|(_, at)| self.now() - at > CLAIM_MEMORY) {
            self.records.put(key, &(&claim, self.now()), Some(self.now() + CLAIM_MEMORY.times(2)));
        }
        if let Some(settings) = self.settings.as_mut().filter(|_| has_changed) {
            Rc::make_mut(settings).announced_claim = Some(claim);
            self.has_unsaved_claim = true;
        }
        Ok(())
    }

    /// After an admission.
    pub(super) fn save_claim(&mut self, caller: &Principal) -> Stored<()> {
        if let Some(member) = caller.token_caller().filter(|it| it.is_member && self.policy.alerts.is_some()) {
            self.follow_member(member)?;
        }
        if self.has_unsaved_claim {
            self.save_settings();
            self.review_plan();
        }
        if self.is_guest() && self.review_at.is_none() {
            self.review_at = Some(self.windows_end()?.max(self.now()) + GRACE);
        }
        Ok(())
    }

    pub(super) fn mark_listed(&mut self) -> Reply {
        if let Some(settings) = self.settings.as_mut().filter(|it| it.registration == Registration::Pending) {
            Rc::make_mut(settings).registration = Registration::Listed;
            self.save_settings();
        }
        Reply::Done
    }

    pub(super) fn is_guest(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| settings.registration == Registration::Guest)
    }

    /// True if it is a guest's and nothing is counted or running. Otherwise this notes when to look again.
    pub(super) fn review_guest(&mut self) -> Stored<bool> {
        self.review_at = None;
        if !self.is_guest() {
            return Ok(false);
        }
        let needed_until = self.windows_end()?.max(self.leases.next_expiry().unwrap_or_default());
        self.review_at = Some(needed_until.max(self.now()) + GRACE);
        Ok(needed_until <= self.now())
    }

    fn windows_end(&self) -> Stored<Millis> {
        // The ids of weir's own bounds begin with a slash.
        self.counters.last_end(&self.records, |id| !id.starts_with('/'))
    }
}
