//! How Stripe's events reach the directory and the accounts, from the webhook and from an import.

use super::admin::account_call::{ask_for_text, check_exists};
use crate::base::json::JsonText;
use crate::base::refusal::Refusal;
use crate::edge::http::request::Request;
use crate::edge::rpc::{AccountStub, DirectoryStub};
use crate::protocol::command::Admin;
use crate::protocol::directory::{Found, Query};
use crate::stripe::webhook::Actors;
use std::rc::Rc;

impl Actors for Rc<Request> {
    async fn directory(&self, name: &str, query: Query) -> Result<Found, Refusal> {
        Ok(DirectoryStub::of(self, name).ask(&query).await?)
    }

    async fn account(&self, id: &str, command: Admin) -> Result<JsonText, Refusal> {
        self.log.account(id);
        ask_for_text(&AccountStub::new(self, id), command).await
    }

    async fn check_exists(&self, account: &str) -> Result<(), Refusal> {
        check_exists(self, account).await
    }
}
