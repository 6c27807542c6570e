//! Posts an actor's alerts to the operator's URL.

use crate::base::json::with;
use crate::protocol::alerts::outbox::Alert;
use crate::webhook;
use serde_json::{Value as Json, json};
use sha2::{Digest, Sha256};
use wasm_bindgen::JsValue;

pub struct WebhookSender<'a> {
    pub env: &'a JsValue,
    /// `account` or `upstream`.
    pub kind: &'static str,
    pub name: &'a str,
}

impl WebhookSender<'_> {
    /// The `webhook-id` and the body, which are the same at every attempt.
    pub fn message(&self, alert: &Alert) -> (String, Json) {
        let hash = Sha256::digest(format!("{} {} {} {}", self.kind, self.name, alert.at.0, alert.number));
        let id = ["msg_", &hex::encode(hash.get(..16).unwrap_or_default())].concat();
        (id, webhook::body(&alert.kind, alert.at, with(alert.data.clone(), json!({ self.kind: self.name }))))
    }

    pub async fn send(&self, url: &str, alert: &Alert) -> Result<(), String> {
        let (id, body) = self.message(alert);
        webhook::send(self.env, url, &id, &body).await
    }
}
