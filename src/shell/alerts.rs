//! Sends the alerts of a machine's outbox that are due.

use super::driver::Shell;
use super::runtime::Runtime;
use crate::protocol::alerts::outbox::{Alert, MAX_WAITING};
use crate::protocol::machine::Machine;
use crate::storage::store::Stored;
use futures_util::future::try_join_all;
use std::rc::Rc;

/// The runtime keeps no more connections open at once.
const ALERTS_AT_ONCE: usize = 6;

impl<M: Machine, R: Runtime> Shell<M, R> {
    /// If more are due than go at once, the alarm rings again.
    pub(super) async fn send_alerts(self: &Rc<Self>) -> Stored<()> {
        let Some(alerts) = &self.policy.alerts else { return Ok(()) };
        let due: Vec<Alert> = self.with_machine(|machine| {
            let Some((outbox, records)) = machine.outbox() else { return Ok(Vec::new()) };
            if let dropped @ 1.. = outbox.take_dropped() {
                self.runtime.log_error(&format!("had {MAX_WAITING} alerts waiting, and lost {dropped}"));
            }
            Ok(outbox.due(records.now).take(ALERTS_AT_ONCE).cloned().collect())
        })?;
        try_join_all(due.iter().map(|alert| self.send_alert(&alerts.url, alert))).await.map(drop)
    }

    async fn send_alert(self: &Rc<Self>, url: &str, alert: &Alert) -> Stored<()> {
        let result = self.runtime.send_alert(url, alert).await;
        let attempted = self.step(|machine| {
            Ok(machine.outbox().and_then(|(outbox, records)| outbox.attempted(records, alert.number, result)))
        })?;
        if let Some((alert, progress)) = attempted {
            self.runtime.report_attempt(alert, progress).await;
        }
        Ok(())
    }
}
