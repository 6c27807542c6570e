//! Whose word decides an account's plan: the admin's, a subscription's, a token's or the ladder's.

use crate::account::records::billing::Subscribed;
use crate::account::state::Account;
use crate::admin::settings::Settings;
use crate::base::units::Millis;
use crate::policy::Policy;
use crate::policy::anchor::Anchor;
use crate::policy::plan::Plan;
use crate::protocol::subscription::SubscriptionState;
use crate::protocol::verdict::Reply;
use crate::storage::store::Stored;
use serde_json::{Value as Json, json};

/// Beyond this, the oldest of those that give no plan is forgotten.
const MAX_SUBSCRIPTIONS: usize = 32;

impl Account {
    /// The plan at `at`, before any used-up quota leads to another.
    pub(in crate::account) fn own_plan<'a>(&self, policy: &'a Policy, settings: &Settings, at: Millis) -> &'a Plan {
        let subscribed = || Some(self.subscription()?.state.plan(policy)?.0);
        let claimed = || policy.plan(settings.claimed_plan.as_deref()?);
        let reached = || policy.rung(self.books().purchased, settings.tier_override.as_deref());
        settings.assigned_plan(policy, at).or_else(subscribed).or_else(claimed).unwrap_or_else(reached)
    }

    /// The newest of those that give a plan.
    pub(super) fn subscription(&self) -> Option<&Subscribed> {
        let live = self.billing.subscriptions.iter().filter_map(|subscribed| {
            let SubscriptionState { started, anchor, id, .. } = &subscribed.state;
            let (plan, _) = subscribed.state.plan(&self.policy)?;
            Some(((started.or(*anchor), plan.included, id), subscribed))
        });
        live.max_by_key(|(rank, _)| *rank).map(|(_, subscribed)| subscribed)
    }

    fn anchor_time(&self, settings: &Settings, at: Millis) -> Option<Millis> {
        let admins = settings.billing_anchor;
        let stripes = self.billing.stripe_anchor;
        if settings.assigned_plan(&self.policy, at).is_some() { admins.or(stripes) } else { stripes.or(admins) }
    }

    pub(in crate::account) fn anchor(&self, settings: &Settings, at: Millis) -> Anchor {
        self.anchor_time(settings, at).map(Anchor::of).unwrap_or_default()
    }

    pub(in crate::account) fn sync_subscription(&mut self, state: &SubscriptionState) -> Stored<Reply> {
        if state.is_replay && !self.was_restored()? {
            return Ok(Reply::Done);
        }
        let now = self.now();
        let all = &mut self.billing.subscriptions;
        let known = all.iter().find(|known| known.state.id == state.id);
        if known.is_some_and(|known| known.state.revision >= state.revision) {
            return Ok(Reply::Done);
        }
        let since = known.filter(|known| known.state.anchor == state.anchor).and_then(|known| known.since);
        all.retain(|known| known.state.id != state.id);
        if all.len() >= MAX_SUBSCRIPTIONS {
            all.remove(all.iter().position(|known| !known.state.status.gives_plan()).unwrap_or(0));
        }
        all.push(Subscribed {
            state: SubscriptionState { is_replay: false, ..state.clone() },
            since: since.or((state.status.gives_plan() && !state.is_invoiced).then_some(now)),
        });
        self.save_billing();
        self.wake_all();
        self.review_billing()?;
        Ok(Reply::Done)
    }

    /// For the admin.
    pub(in crate::account) fn billing_json(&self, settings: &Settings) -> Json {
        let subscription = self.subscription().map(|Subscribed { state, .. }| {
            let plan = state.plan(&self.policy).map(|(plan, _)| &plan.id);
            json!({ "id": state.id, "status": state.status, "paused": state.is_paused, "plan": plan })
        });
        let anchor = self.anchor_time(settings, self.now()).map(Millis::timestamp);
        let expiry = settings.plan_expires_at.map(Millis::timestamp);
        json!({ "billing_anchor": anchor, "plan_expires_at": expiry, "subscription": subscription })
    }
}
