//! Stripe's payments in the books.

use crate::account::ledger::{Applied, Kind};
use crate::account::state::{Account, Step};
use crate::base::units::Micros;
use crate::protocol::payment::{PaymentSynced, PaymentTotals};
use crate::protocol::verdict::Reply;

impl Account {
    /// Brings the books in line with a payment's running totals, which may arrive twice or out of order.
    pub(in crate::account) fn sync_payment(&mut self, payment: &PaymentTotals) -> Step {
        let PaymentTotals { ref id, face, is_free, taken_back, revision, is_imported, is_replay } = *payment;
        let unapplied = Applied::new(if is_free { Kind::Grant } else { Kind::Purchase }, face);
        // The payment came with an export and its account did not, so that account had been deleted. Its id is noted
        // as it was there, lest a new account be credited with it.
        if is_imported && !self.was_restored()? && !self.is_being_restored()? && self.applied(id)?.is_none() {
            self.save_applied(id, &unapplied);
        }
        self.settings()?;
        if is_replay && !self.was_restored()? {
            return Ok(Reply::Done);
        }
        let known = self.applied(id)?;
        let is_new = known.is_none();
        let mut applied = known.unwrap_or_else(|| self.apply_credit(id, unapplied));
        let change = if revision > applied.revision { taken_back - applied.taken_back } else { Micros::ZERO };
        // A replay has every payment that there is, and most need no search of the ledger.
        let is_own = is_new || (is_replay && change.is_zero()) || self.is_in_ledger(id)?;
        match change {
            Micros::ZERO => {}
            _ if !is_own => {}
            more @ Micros(1..) => self.enter(id, Kind::Refund, more),
            less => self.enter(id, Kind::Reinstatement, Micros::ZERO - less),
        }
        if revision > applied.revision {
            applied.taken_back = taken_back;
            applied.revision = revision;
            self.save_applied(id, &applied);
        }
        self.review_billing()?;
        Ok(Reply::data(PaymentSynced { is_of_deleted_account: !is_own }))
    }
}
