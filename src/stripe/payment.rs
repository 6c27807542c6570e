//! Merges the events of one payment, in any order and any number of times, and works out what the books should show.

use crate::base::units::Micros;
use crate::protocol::payment::{Dispute, Payment, PaymentTotals, RunningTotal};

impl Payment {
    pub fn merged(&self, news: &Self) -> Self {
        let mut merged = Self {
            purchase: self.purchase.clone().or_else(|| news.purchase.clone()),
            paid: self.paid.max(news.paid),
            captured: self.captured.max(news.captured),
            is_free: self.is_free || news.is_free,
            refunded: self.refunded.max(news.refunded),
            latest_refunded: self.latest_refunded.max(news.latest_refunded),
            ..self.clone()
        };
        for (id, refund) in &news.failed_refunds {
            let known = merged.failed_refunds.entry(id.clone()).or_insert(*refund);
            *known = (*known).min(*refund);
        }
        for (id, dispute) in &news.disputes {
            let known = merged.disputes.entry(id.clone()).or_default();
            *known = Dispute {
                amount: known.amount.max(dispute.amount),
                reinstated: known.reinstated || dispute.reinstated,
            };
        }
        merged.revision += u64::from(merged != *self);
        merged
    }

    /// As [`Self::merged`], for a record of an export. An account may have had the revision of either.
    pub fn restored(&self, exported: &Self) -> Self {
        let merged = self.merged(exported);
        Self {
            revision: merged.revision.max(exported.merged(self).revision),
            is_imported: self.is_imported || (self.purchase.is_none() && exported.purchase.is_some()),
            ..merged
        }
    }

    /// With the account; `None` until the purchase has been seen.
    pub fn totals(&self, id: &str) -> Option<(String, PaymentTotals)> {
        let (account, face) = self.purchase.clone()?;
        let open = self.disputes.values().filter(|dispute| !dispute.reinstated);
        let lost = open.fold(self.net_refunded(), |sum, dispute| sum.saturating_add(dispute.amount));
        // With no figure for the whole, any loss is taken for all of it.
        let whole = if self.captured > 0 { self.captured } else { self.paid.max(1) };
        let taken_back = Micros::from_count(u128::from(face.count()) * u128::from(lost.min(whole)) / u128::from(whole));
        let Self { is_free, revision, is_imported, .. } = *self;
        Some((
            account,
            PaymentTotals { id: id.into(), face, is_free, taken_back, revision, is_imported, is_replay: false },
        ))
    }

    /// The refunds that stand. A failure is taken only off a total that had its refund in it.
    fn net_refunded(&self) -> u64 {
        let RunningTotal { at, amount } = self.latest_refunded;
        let failed_since = |time: u64| {
            let counted = self.failed_refunds.values().filter(|refund| at == 0 || refund.created_at <= at);
            counted.filter(|refund| refund.failed_at >= time).map(|refund| refund.amount).fold(0, u64::saturating_add)
        };
        // The highest total also covers a payment that was stored before times were.
        self.refunded.saturating_sub(failed_since(0)).max(amount.saturating_sub(failed_since(at)))
    }
}
