//! What is known of an upstream's error, and whose fault it can be.

use super::report::ErrorReport;
use crate::base::units::Millis;

/// It decides the client's status, whether the request fails over, the upstream's health, and what is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// The caller's: the request is wrong, and would be wrong anywhere.
    Caller,
    /// The operator's: the upstream does not accept the credential.
    Credential,
    /// The operator's: no money or quota is left there.
    Billing,
    /// The operator's: this model or this place is closed to the credential, which may still serve other requests.
    Access,
    /// The provider's, for now, with the wait that the body gives.
    RateLimited(Option<Millis>),
    /// The provider's, for now: it is overloaded or broken.
    Unavailable,
}

/// Whose upstream a reply came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    /// The operator's own, to which weir sends no credential.
    Own,
    OwnWithCredential,
    Third,
}

/// What is known of a reply that is an error, or that has one inside a 2xx.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub status: u16,
    pub party: Party,
    /// Empty if the body was not read.
    pub report: &'a ErrorReport,
    pub quotes_credential: bool,
}
