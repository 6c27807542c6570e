//! Calls to the actors, each with a deadline.

use super::Handled;
use super::call::Call;
use crate::account::RENEWAL_INTERVAL;
use crate::account::command::{self, Command};
use crate::account::directory::{Found, Query, shard_of};
use crate::account::verdict::{Answer, Refusal, Reply};
use crate::host::{self, io};
use crate::policy::errors::Code;
use crate::policy::units::Millis;
use js_sys::Promise;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;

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
        let config = &self.call.config;
        self.call.notes().has_asked = true;
        let poll = if command.waits_on().is_some() { RENEWAL_INTERVAL } else { Millis::ZERO };
        let (text, timeout) = (command::encode(command, false), (config.policy.actor_timeout + poll).0 as f64);
        let sent = io::call_actor(&config.accounts, self.account, &text, timeout, is_shared(command), location_hint);
        let Answer { reply, standing } = read_answer(self.call, sent).await?;
        if standing.is_some() {
            self.call.notes().standing = standing;
        }
        Ok(reply)
    }

    /// Sends a command that must arrive, and repeats it in the background until it has. With `wait`, returns only
    /// after the first attempt.
    pub async fn deliver(self, command: Command, wait: bool) {
        let Call { config, client, .. } = self.call;
        let (text, timeout) = (command::encode(&command, !wait), config.policy.actor_timeout.0 as f64);
        let first = io::deliver(client, &config.accounts, self.account, &text, timeout, is_shared(&command));
        if wait {
            _ = host::settled(first).await;
        }
    }

    /// For a command that answers with a reply's body.
    pub async fn data(self, command: &Command) -> Handled<Json> {
        into_data(self.ask(command).await?)
    }
}

/// Small, frequent and answered at once, so it can travel with the commands of other requests.
fn is_shared(command: &Command) -> bool {
    match command {
        Command::Admit(admit) => admit.idempotency.is_none() && admit.session.is_none(),
        _ => matches!(command, Command::Settle { keep: None, .. }),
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

/// Asks the shard that `name` belongs to.
pub async fn directory(call: &Call, name: &str, query: &Query) -> Handled<Found> {
    directory_shard(call, shard_of(name), query).await
}

pub async fn directory_shard(call: &Call, shard: u8, query: &Query) -> Handled<Found> {
    let (config, name) = (&call.config, shard.to_string());
    let timeout = config.policy.actor_timeout.0 as f64;
    read_answer(call, io::call_actor(&config.directory, &name, &command::encode(query, false), timeout, false, None))
        .await
}

async fn read_answer<T: DeserializeOwned>(call: &Call, sent: Promise) -> Handled<T> {
    let text = host::settled(sent).await.map_err(|error| host::describe(&error));
    let read = |text: wasm_bindgen::JsValue| serde_json::from_str(&text.as_string().unwrap_or_default());
    text.and_then(|text| read(text).map_err(|_| "its answer cannot be read".into())).map_err(|cause| {
        call.notes().log.note = Some(format!("a call to an actor failed: {cause}"));
        unavailable()
    })
}
