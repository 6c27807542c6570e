//! All that is known of one Stripe payment. `stripe/payment.rs` has the rules.

use crate::base::units::Micros;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Amounts other than `face` are in the smallest unit of the payment's own currency.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Payment {
    /// The account and the face value, once the purchase has been seen.
    pub purchase: Option<(String, Micros)>,
    /// What the purchase says was paid.
    pub paid: u64,
    /// What a refund says was captured, which is the better figure.
    pub captured: u64,
    /// The order cost nothing, so its face value is a grant.
    pub is_free: bool,
    /// The highest that the running total of refunds has been.
    pub refunded: u64,
    /// The newest running total, which falls when a refund fails.
    pub latest_refunded: RunningTotal,
    pub failed_refunds: BTreeMap<String, FailedRefund>,
    pub disputes: BTreeMap<String, Dispute>,
    /// Rises with each change, so that the account can ignore totals that arrive late.
    pub revision: u64,
    /// This deployment learnt of the purchase from an export.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_imported: bool,
}

/// Times are Stripe's, in Unix seconds, and 0 where they are not known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunningTotal {
    pub at: u64,
    pub amount: u64,
}

/// It was part of the running total from `created_at` to `failed_at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FailedRefund {
    pub failed_at: u64,
    pub created_at: u64,
    pub amount: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Dispute {
    pub amount: u64,
    pub reinstated: bool,
}

/// What an account's books should show for a payment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PaymentTotals {
    pub id: String,
    pub face: Micros,
    #[serde(default)]
    pub is_free: bool,
    pub taken_back: Micros,
    pub revision: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_imported: bool,
    /// An import sends it, so it is only for an account that was restored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_replay: bool,
}

/// An account's answer to those totals.
#[derive(Default, Serialize, Deserialize)]
pub struct PaymentSynced {
    pub is_of_deleted_account: bool,
}
