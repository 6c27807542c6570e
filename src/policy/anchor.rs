//! Where billing months begin.

use crate::base::units::Millis;
use chrono::{DateTime, Datelike, Months};
use serde::{Deserialize, Serialize};

/// A day of the month and a time of day, as that instant of January 1970. The default gives calendar months.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Anchor(Millis);

impl Anchor {
    pub fn of(time: Millis) -> Self {
        Self(Millis::DAY.times(time.date().day0().into()) + Millis(time.0 % Millis::DAY.0))
    }

    /// The start and the end of the month that holds `at`.
    pub fn month(self, at: Millis) -> (Millis, Millis) {
        let date = at.date();
        let number = u32::try_from((date.year() - 1970) * 12).unwrap_or(0) + date.month0();
        match self.rollover(number) {
            rollover if rollover <= at => (rollover, self.rollover(number + 1)),
            rollover => (number.checked_sub(1).map_or(Millis::ZERO, |last| self.rollover(last)), rollover),
        }
    }

    /// Always counted from January, so that a short month moves no later rollover.
    fn rollover(self, months: u32) -> Millis {
        let date = self.0.date().checked_add_months(Months::new(months));
        Millis(date.as_ref().map(DateTime::timestamp_millis).and_then(|time| time.try_into().ok()).unwrap_or(u64::MAX))
    }

    /// Each anchor has counters of its own, so a new one starts a new month. Empty for the calendar's.
    pub fn suffix(self) -> String {
        if self.0.is_zero() { String::new() } else { format!("@{}", self.0.0) }
    }
}
