//! The few fields of an error's body that say what kind of error it is.

use crate::base::units::Millis;

const MAX_FIELDS: usize = 64;
/// A value is cut to this many bytes.
pub const MAX_VALUE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorField {
    /// A `type`, `code`, `status` or `reason`.
    Name,
    Message,
    /// `Message`, as only AWS spells it.
    AwsMessage,
    /// A message that is cut, or is about a field that the caller named. The caller may have chosen its start.
    Echo,
    RetryDelay,
}

/// In lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ErrorReport(Vec<(ErrorField, String)>);

impl ErrorReport {
    pub fn add(&mut self, field: ErrorField, text: &[u8]) {
        let may_echo = text.len() >= MAX_VALUE || text.ends_with(b": Extra inputs are not permitted");
        if field == ErrorField::Message && may_echo && self.values(ErrorField::Echo).next().is_none() {
            self.0.push((ErrorField::Echo, String::new()));
        }
        if self.0.len() < MAX_FIELDS {
            self.0.push((field, String::from_utf8_lossy(text.trim_ascii()).to_ascii_lowercase()));
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn values(&self, field: ErrorField) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(own, _)| *own == field).map(|(_, value)| value.as_str())
    }

    /// The HTTP status that it gives as its code.
    pub(super) fn status(&self) -> Option<u16> {
        self.values(ErrorField::Name).filter_map(|name| name.parse().ok()).find(|status| (400..600).contains(status))
    }

    pub(super) fn retry_delay(&self) -> Option<Millis> {
        let seconds: f64 = self.values(ErrorField::RetryDelay).next()?.strip_suffix('s')?.parse().ok()?;
        (seconds > 0.0).then(|| Millis((seconds * 1e3).ceil() as u64).min(Millis::DAY))
    }
}
