//! Cloudflare's runtime, as the shell of one Durable Object sees it.

use super::sql::Sql;
use super::webhook_sender::WebhookSender;
use crate::base::units::Millis;
use crate::host::{self, io};
use crate::overview;
use crate::policy::Policy;
use crate::protocol::alerts::delivery::{Delivery, Progress};
use crate::protocol::alerts::outbox::Alert;
use crate::protocol::directory::{Query, shard_of};
use crate::protocol::tally::Booking;
use crate::protocol::wire::{self, Urgency};
use crate::shell::runtime::Runtime;
use js_sys::Reflect;
use std::rc::Rc;
use wasm_bindgen::JsValue;

pub struct ObjectRuntime {
    pub policy: Rc<Policy>,
    pub env: JsValue,
    /// `account`, `upstream` or `directory`.
    pub kind: &'static str,
    /// The Durable Object's.
    pub name: String,
}

impl ObjectRuntime {
    fn directory(&self) -> Option<JsValue> {
        io::confined(&Reflect::get(&self.env, &"DIRECTORY".into()).ok()?, self.policy.jurisdiction.as_deref()).ok()
    }

    fn sender(&self) -> WebhookSender<'_> {
        WebhookSender { env: &self.env, kind: self.kind, name: &self.name }
    }
}

impl Runtime for ObjectRuntime {
    type Database = Sql;

    fn now(&self) -> Millis {
        host::now()
    }

    fn sleep(&self, span: Millis) -> impl Future<Output = ()> + use<> {
        host::sleep(span)
    }

    fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        _ = host::spawn(async {
            work.await;
            Ok(JsValue::UNDEFINED)
        });
    }

    fn log_error(&self, message: &str) {
        host::log_error(&format!("{} {} {message}", self.kind, self.name), None);
    }

    async fn send_alert(&self, url: &str, alert: &Alert) -> Result<(), String> {
        self.sender().send(url, alert).await
    }

    /// The directory's list is for the dashboard alone, so a report that is lost is not sent again.
    async fn report_attempt(&self, alert: Alert, progress: Progress) {
        if alert.error.is_empty() {
            return;
        }
        let (id, body) = self.sender().message(&alert);
        if progress != Progress::Delivered {
            let fate = if progress == Progress::Abandoned { "is given up" } else { "will be sent again" };
            host::log_error(&format!("the alert {id} ({}) {fate}: {}", alert.kind, alert.error), None);
        }
        let shard = shard_of(&id).to_string();
        let Alert { attempts, error, .. } = alert;
        let delivery = Delivery { id, alert: body, progress, attempts, tried_at: host::now(), error };
        let command = wire::encode(&Query::NoteDelivery(delivery), Urgency::Awaited, host::now());
        if let Some(directory) = self.directory() {
            let timeout = self.policy.actor_timeout.0 as f64;
            _ = host::settled(io::call_actor(&directory, &shard, &command, timeout, 0, None)).await;
        }
    }

    /// The report's timer keeps the actor in memory.
    fn report_bookings(&self, bookings: &[Booking]) {
        if bookings.is_empty() {
            return;
        }
        overview::count_bookings(&self.policy, &self.name, bookings);
        if let Some(directory) = self.directory() {
            overview::report(&directory, host::now());
        }
    }
}
