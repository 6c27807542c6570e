//! Calls to the actors, each with a deadline.

use super::Handled;
use super::call::Call;
use crate::account::RENEWAL_INTERVAL;
use crate::account::command::{self, Command};
use crate::account::directory::{Found, Query, shard_of};
use crate::account::verdict::{Answer, Refusal, Reply};
use crate::host::{self, io::call_actor};
use crate::policy::errors::Code;
use crate::policy::units::Millis;
use js_sys::Promise;
use js_sys::futures::JsFuture;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;
use std::rc::Rc;

/// The runtime ends a request 30 s after its reply.
const PERSISTENCE: Millis = Millis::seconds(25);

/// One request's way to one account.
#[derive(Clone, Copy)]
pub struct Link<'a> {
    pub call: &'a Call,
    pub account: &'a str,
}

impl Link<'_> {
    /// An error means that the actor did not answer; the command may still have been applied.
    pub async fn ask(self, command: &Command) -> Handled<Reply> {
        self.ask_near(command, None).await
    }

    /// The hint counts only in the first call that an account ever gets.
    pub async fn ask_near(self, command: &Command, location_hint: Option<&str>) -> Handled<Reply> {
        self.receive(self.send(command, location_hint)).await
    }

    fn send(self, command: &Command, location_hint: Option<&str>) -> Promise {
        let config = &self.call.config;
        self.call.notes().has_asked = true;
        let poll = if command.waits_on().is_some() { RENEWAL_INTERVAL } else { Millis::ZERO };
        let shared = matches!(command, Command::Admit(_) | Command::Settle { keep: None, .. });
        let timeout = (config.policy.actor_timeout + poll).0 as f64;
        call_actor(&config.accounts, self.account, &command::encode(command), timeout, shared, location_hint)
    }

    async fn receive(self, sent: Promise) -> Handled<Reply> {
        let Answer { reply, standing } = read_answer(self.call, sent).await?;
        if standing.is_some() {
            self.call.notes().standing = standing;
        }
        Ok(reply)
    }

    /// For a command that answers with a reply's body.
    pub async fn data(self, command: &Command) -> Handled<Json> {
        into_data(self.ask(command).await?)
    }
}

pub fn into_data(reply: Reply) -> Handled<Json> {
    match reply {
        Reply::Data(json) => Ok(json),
        Reply::Done => Ok(Json::Null),
        other => Err(refusal_in(other)),
    }
}

/// The refusal in a reply that is not the one hoped for.
pub fn refusal_in(reply: Reply) -> Refusal {
    if let Reply::Refused(refusal) = reply { refusal } else { unavailable() }
}

pub fn unavailable() -> Refusal {
    Refusal::new(Code::LimiterUnavailable, "The limiter cannot be reached.").wait(Millis::seconds(1))
}

/// Sends a command that must arrive, and repeats it in the background until it has. With `wait`, returns only
/// after the first attempt.
pub async fn deliver(call: &Rc<Call>, account: &str, command: Command, wait: bool) {
    let link = Link { call, account };
    let mut attempt = link.send(&command, None);
    if wait && link.receive(attempt.clone()).await.is_ok() {
        return;
    }
    let (own, account, give_up) = (call.clone(), account.to_string(), host::now() + PERSISTENCE);
    call.spawn(async move {
        let (link, mut pause) = (Link { call: &own, account: &account }, Millis(250));
        while link.receive(attempt).await.is_err() && host::now() + pause < give_up {
            host::sleep(pause).await;
            pause = pause.times(2).min(Millis::seconds(4));
            attempt = link.send(&command, None);
        }
    });
}

/// Asks the shard that `name` belongs to.
pub async fn directory(call: &Call, name: &str, query: &Query) -> Handled<Found> {
    directory_shard(call, shard_of(name), query).await
}

pub async fn directory_shard(call: &Call, shard: u8, query: &Query) -> Handled<Found> {
    let (config, name) = (&call.config, shard.to_string());
    let timeout = config.policy.actor_timeout.0 as f64;
    read_answer(call, call_actor(&config.directory, &name, &command::encode(query), timeout, false, None)).await
}

async fn read_answer<T: DeserializeOwned>(call: &Call, sent: Promise) -> Handled<T> {
    let text = JsFuture::from(sent).await.map_err(|error| host::describe(&error));
    let read = |text: wasm_bindgen::JsValue| serde_json::from_str(&text.as_string().unwrap_or_default());
    text.and_then(|text| read(text).map_err(|_| "its answer cannot be read".into())).map_err(|cause| {
        call.notes().log.note = Some(format!("a call to an actor failed: {cause}"));
        unavailable()
    })
}
