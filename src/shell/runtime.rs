//! What the shell needs from its surroundings.

use crate::base::units::Millis;
use crate::protocol::alerts::delivery::Progress;
use crate::protocol::alerts::outbox::Alert;
use crate::protocol::tally::Booking;
use crate::storage::store::{Commit, Store, Stored};
use futures_util::future::{Either, select};
use std::pin::pin;

/// One actor's storage, with its one alarm.
pub trait Database: Store + 'static {
    fn write(&self, commit: &Commit) -> Stored<()>;

    fn delete_expired(&self, now: Millis) -> Stored<()>;

    fn next_expiry(&self) -> Stored<Option<Millis>>;

    /// Leaves no record and no alarm. Nothing else runs in the actor meanwhile.
    fn destroy(&self) -> impl Future<Output = Stored<()>>;

    fn alarm(&self) -> impl Future<Output = Stored<Option<Millis>>>;

    /// A time in the past means now. This is billed as a write.
    fn set_alarm(&self, time: Millis) -> Stored<()>;
}

pub trait Runtime: 'static {
    type Database: Database;

    fn now(&self) -> Millis;

    fn sleep(&self, span: Millis) -> impl Future<Output = ()> + use<Self>;

    fn spawn(&self, work: impl Future<Output = ()> + 'static);

    /// The runtime adds the actor's name.
    fn log_error(&self, message: &str);

    /// The error says why it failed, for the operator.
    fn send_alert(&self, url: &str, alert: &Alert) -> impl Future<Output = Result<(), String>>;

    /// Tells the operator how an attempt ended, once that is stored.
    fn report_attempt(&self, alert: Alert, progress: Progress) -> impl Future<Output = ()>;

    /// Tells the overview what an account has booked with no edge present.
    fn report_bookings(&self, bookings: &[Booking]);
}

/// `None` if `timer` ends first.
pub(super) async fn before<T>(timer: impl Future<Output = ()>, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(timer)).await {
        Either::Left((result, _)) => Some(result),
        Either::Right(_) => None,
    }
}
