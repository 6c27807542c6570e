//! Enters an account that a token has made in the directory. Until that is done, each of its answers asks for it.

use crate::base::boxed::boxed;
use crate::base::units::Millis;
use crate::edge::http::request::Request;
use crate::edge::rpc::{self, AccountStub, DirectoryStub};
use crate::host;
use crate::protocol::command::Command;
use crate::protocol::directory::{Listing, Query};
use crate::protocol::verdict::Answer;
use crate::protocol::wire::Urgency;
use std::rc::Rc;

/// A directory that is slower than this holds up no request.
const PATIENCE: Millis = Millis(500);

pub async fn list_if_new(request: &Rc<Request>, account: &str, answer: &Answer) {
    if let Some(created_at) = answer.quota_status.as_ref().and_then(|quota_status| quota_status.unlisted) {
        boxed(list(&AccountStub::new(request, account), created_at)).await;
    }
}

async fn list(account: &AccountStub, created_at: Millis) {
    let listing = Listing { id: account.name.clone(), name: None, created_at: created_at.timestamp() };
    let directory = DirectoryStub::of(&account.request, &account.name);
    let query = Query::AddAccount(listing);
    if let Some(Ok(_)) = host::within(PATIENCE, directory.ask(&query)).await {
        drop(rpc::post(&account.request, &account.name, &Command::Listed, Urgency::Unhurried));
    }
}
