//! Stripe's events about subscriptions. The directory merges them, since only some of them name the account.

use super::admin::account_call::{ask, check_exists};
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::edge::http::request::Request;
use crate::edge::rpc::{AccountStub, DirectoryStub};
use crate::protocol::command::Admin;
use crate::protocol::directory::Query;
use crate::protocol::subscription::Subscription;
use std::rc::Rc;

/// True if it is some account's.
pub async fn apply(request: &Rc<Request>, id: &str, news: Subscription) -> Result<bool, Refusal> {
    let merge = Query::MergeSubscription { id: id.into(), news };
    let subscription = DirectoryStub::of(request, id).ask(&merge).await?.subscription.unwrap_or_default();
    let mut missing = None;
    for account in &subscription.accounts {
        let Some(state) = subscription.state(id, account) else { continue };
        match check_exists(request, account).await {
            Ok(()) => {
                request.log.account(account);
                ask(&AccountStub::new(request, account), Admin::SyncSubscription(state)).await?;
            }
            Err(refusal) if refusal.code == Code::LimiterUnavailable => return Err(refusal),
            // An error makes Stripe send the event again, so the plan is given once the account exists.
            Err(refusal) if state.plan(&request.config.policy).is_some() => missing = Some(refusal),
            Err(_) => {}
        }
    }
    missing.map_or(Ok(!subscription.accounts.is_empty()), Err)
}
