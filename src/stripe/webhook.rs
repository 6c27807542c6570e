//! What an event does. The directory merges it with the others of its payment or subscription, since only some of them
//! name the account, and the account is then told the result. Every step is safe to repeat.

use super::fields::text_at;
use super::receipt::{Reason, Receipt};
use super::{payment_event, subscription_event};
use crate::base::code::Code;
use crate::base::json::JsonText;
use crate::base::refusal::Refusal;
use crate::policy::Policy;
use crate::protocol::command::Admin;
use crate::protocol::directory::{Found, Query};
use crate::protocol::payment::{Payment, PaymentSynced};
use crate::protocol::subscription::Subscription;
use futures_util::future::try_join_all;
use serde_json::Value as Json;

const REPLAYED_AT_ONCE: usize = 8;

/// The way to the directory and the accounts. An error makes Stripe send the event again.
pub trait Actors {
    /// Asks the shard that `name` belongs to.
    fn directory(&self, name: &str, query: Query) -> impl Future<Output = Result<Found, Refusal>>;

    fn account(&self, id: &str, command: Admin) -> impl Future<Output = Result<JsonText, Refusal>>;

    fn check_exists(&self, account: &str) -> impl Future<Output = Result<(), Refusal>>;
}

pub async fn receive(actors: &impl Actors, policy: &Policy, event: &Json) -> Result<Receipt, Refusal> {
    if !policy.stripe.takes(event) {
        return Ok(Receipt::Unused(Reason::OtherMode));
    }
    let sells_plans = policy.plans().any(|plan| !plan.stripe_prices.is_empty());
    match subscription_event::read(event, policy.stripe) {
        Some(Ok(_)) if !sells_plans => Ok(Receipt::Unused(Reason::NoPlansSold)),
        Some(Ok((id, news))) => {
            let is_invoice = text_at(event, "/type").is_some_and(|kind| kind.starts_with("invoice."));
            let pays_for_nothing = is_invoice && news == Subscription::default();
            let receipt = apply_subscription(actors, policy, &id, news).await?;
            Ok(if pays_for_nothing { Receipt::Unused(Reason::NoPeriod) } else { receipt })
        }
        Some(Err(reason)) => Ok(Receipt::Unused(reason)),
        None => match payment_event::read(event, policy.stripe)? {
            Ok((id, news)) => apply_payment(actors, &id, news).await,
            Err(reason) => Ok(Receipt::Unused(reason)),
        },
    }
}

/// Gives restored accounts what the directory knows, and so all that Stripe has sent since their export.
pub async fn replay(actors: &impl Actors, updates: &[(String, Admin)]) -> Result<(), Refusal> {
    for batch in updates.chunks(REPLAYED_AT_ONCE) {
        try_join_all(batch.iter().map(|(account, command)| tell(actors, account, command.clone()))).await?;
    }
    Ok(())
}

/// `None` if there is no such account.
async fn tell(actors: &impl Actors, account: &str, command: Admin) -> Result<Option<JsonText>, Refusal> {
    match actors.account(account, command).await {
        Err(refusal) if refusal.code == Code::NotFound => Ok(None),
        answer => answer.map(Some),
    }
}

/// For a few minutes after a deploy, the directory may be of a release that drops part of the news.
fn check_kept(is_whole: bool) -> Result<(), Refusal> {
    let upgrading = || Refusal::new(Code::LimiterUnavailable, "weir is being upgraded. Send the event again.");
    is_whole.then_some(()).ok_or_else(upgrading)
}

async fn apply_payment(actors: &impl Actors, id: &str, news: Payment) -> Result<Receipt, Refusal> {
    if let Some((account, _)) = &news.purchase {
        actors.check_exists(account).await?;
    }
    let payment = actors.directory(id, Query::MergePayment { id: id.into(), news: news.clone() }).await?.payment;
    check_kept(payment.merged(&news) == payment)?;
    let Some((account, totals)) = payment.totals(id) else { return Ok(Receipt::Kept(Reason::NoPurchaseYet)) };
    match tell(actors, &account, Admin::SyncPayment(totals)).await? {
        None if news.purchase.is_some() => Err(Refusal::no_account()),
        None => Ok(Receipt::Kept(Reason::NoSuchAccount)),
        Some(answer) => {
            let synced: PaymentSynced = serde_json::from_str(answer.as_str()).unwrap_or_default();
            Ok(if synced.is_of_deleted_account { Receipt::Unused(Reason::DeletedAccount) } else { Receipt::Used })
        }
    }
}

async fn apply_subscription(
    actors: &impl Actors,
    policy: &Policy,
    id: &str,
    news: Subscription,
) -> Result<Receipt, Refusal> {
    let merge = Query::MergeSubscription { id: id.into(), news: news.clone() };
    let subscription = actors.directory(id, merge).await?.subscription.unwrap_or_default();
    check_kept(subscription.merged(&news) == subscription)?;
    if subscription.accounts.is_empty() {
        return Ok(Receipt::Unused(Reason::SubscriptionHasNoAccount));
    }
    let states = subscription.states(id);
    let is_unsold = states.iter().any(|(_, state)| state.status.gives_plan() && state.plan(policy).is_none());
    let mut receipt = Receipt::Kept(if states.is_empty() { Reason::NoSubscriptionYet } else { Reason::NoSuchAccount });
    let mut missing = None;
    for (account, state) in states {
        match actors.check_exists(&account).await {
            Ok(()) => {
                actors.account(&account, Admin::SyncSubscription(state)).await?;
                receipt = Receipt::Used;
            }
            Err(refusal) if refusal.code == Code::LimiterUnavailable => return Err(refusal),
            // The plan is given when the event comes again and the account exists.
            Err(refusal) if state.plan(policy).is_some() => missing = Some(refusal),
            Err(_) => {}
        }
    }
    missing.map_or(Ok(if is_unsold { Receipt::Unused(Reason::PriceNotSold) } else { receipt }), Err)
}
