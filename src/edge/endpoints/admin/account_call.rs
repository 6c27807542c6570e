//! Reaching an account as its admin.

use crate::base::code::Code;
use crate::base::json::JsonText;
use crate::base::refusal::Refusal;
use crate::base::text::shorten;
use crate::edge::auth::caller::is_account_id;
use crate::edge::http::request::Request;
use crate::edge::rpc::{AccountStub, DirectoryStub};
use crate::protocol::command::{Admin, Command};
use crate::protocol::directory::Query;
use crate::request::life::release_held;
use serde_json::Value as Json;
use std::rc::Rc;

pub fn check_id(id: &str) -> Result<(), Refusal> {
    if is_account_id(id) {
        return Ok(());
    }
    let message = "An account's id is 1 to 128 letters, digits and ._-@+:|, starting with a letter or digit.";
    Err(Refusal::new(Code::SchemaMismatch, message).param("id"))
}

pub async fn check_exists(request: &Rc<Request>, id: &str) -> Result<(), Refusal> {
    check_id(id)?;
    let found = DirectoryStub::of(request, id).ask(&Query::FindAccount { id: id.into() }).await?;
    let missing = || Refusal::new(Code::NotFound, format!("There is no account \"{}\".", shorten(id)));
    found.accounts.first().map(drop).ok_or_else(missing)
}

pub async fn ask(account: &AccountStub, command: Admin) -> Result<Json, Refusal> {
    Ok(ask_for_text(account, command).await?.tree())
}

/// For an answer that may hold callers' own JSON.
pub async fn ask_for_text(account: &AccountStub, command: Admin) -> Result<JsonText, Refusal> {
    let answer = account.ask(&Command::Admin(command)).await?;
    release_held(&account.request, answer.released).await;
    answer.reply.into_data()
}
