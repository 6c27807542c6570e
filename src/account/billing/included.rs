//! Included credit: what each month is worth, and how much of that has been paid for.

use crate::account::ledger::Kind;
use crate::account::records::billing::{Funding, Month, Subscribed};
use crate::account::records::books::INCLUDED;
use crate::account::state::Account;
use crate::admin::settings::Settings;
use crate::base::units::{Micros, Millis};
use crate::protocol::subscription::{Period, Status};
use crate::storage::store::Stored;
use serde_json::{Value as Json, json};

const MAX_INTERRUPTED: usize = 32;

/// What an account is entitled to at one moment.
struct Entitlement {
    period: Period,
    rate: Micros,
    funding: Funding,
    /// How much of the month's worth may be spent.
    tenths: i64,
    /// When the price was last changed, or the subscription began.
    changed_at: Millis,
    started: Millis,
    paid_change: Millis,
}

/// The part of a month's `amount` that falls to the days left at `at`, which are rounded up.
fn prorated(amount: Micros, period: Period, at: Millis) -> Micros {
    let days = |from: Millis| i128::from((period.end - from).0.div_ceil(Millis::DAY.0));
    let part = (i128::from(amount.0) * days(at.max(period.start))).checked_div(days(period.start));
    Micros::from_count(part.unwrap_or(0))
}

impl Funding {
    fn subscription(&self) -> Option<&str> {
        match self {
            Self::Trial(id, _) | Self::Stripe(id, _) => Some(id),
            Self::Admin | Self::Ladder => None,
        }
    }

    fn changes_price(&self, next: &Self) -> bool {
        matches!((self, next), (Self::Stripe(_, price), Self::Stripe(_, next)) if price != next)
    }
}

impl Account {
    fn entitlement(&self, settings: &Settings, at: Millis) -> Entitlement {
        let (start, end) = self.anchor(settings, at).month(at);
        let period = Period { start, end };
        let rate = self.own_plan(&self.policy, settings, at).included;
        let (started, paid_change) = Default::default();
        let free =
            Entitlement { period, rate, funding: Funding::Ladder, tenths: 10, changed_at: at, started, paid_change };
        if settings.assigned_plan(&self.policy, at).is_some() {
            return Entitlement { funding: Funding::Admin, ..free };
        }
        let Some(Subscribed { state, since }) = self.subscription() else { return free };
        let price = state.plan(&self.policy).map_or("", |(_, price)| price);
        let (funding, tenths) = match state.status {
            Status::Trialing => (Funding::Trial(state.id.clone(), false), 10),
            _ if *since >= Some(start) || state.covers(period) => (Funding::Stripe(state.id.clone(), price.into()), 10),
            _ => (Funding::Stripe(state.id.clone(), price.into()), 1),
        };
        Entitlement {
            funding,
            tenths: if state.status == Status::PastDue || state.is_paused { 0 } else { tenths },
            changed_at: state.changed_at.min(at),
            started: state.started.unwrap_or_default().min(at),
            paid_change: state.paid_change,
            ..free
        }
    }

    /// Brings the month in line with the plan, the anchor and the payments as they are at `at`.
    pub(super) fn review_month(&mut self, settings: &Settings, at: Millis) -> Stored<()> {
        let due = self.entitlement(settings, at);
        self.billing.interrupted.retain(|month| month.period.end > at);
        let mut month = self.billing.month.take();
        if let Some(month) = month.as_mut().filter(|month| month.period.end > at) {
            self.take_back_unpaid(month, &due, at);
        }
        let mut month = match month {
            Some(month) if month.period == due.period => month,
            earlier => self.change_month(earlier, &due, at)?,
        };
        self.change_rate(&mut month, &due, at)?;
        let change = Micros(month.worth.times(due.tenths).0 / 10) - month.given;
        self.give(&mut month, change.max(Micros::ZERO - self.included_left()), at);
        // The month's record also says that the plan's expiry is still to be acted on.
        let may_gain = settings.plan_expires_at > Some(at) && self.policy.plans().any(|plan| !plan.included.is_zero());
        let is_of_no_use =
            month.given.is_zero() && month.rate.is_zero() && month.funding.subscription().is_none() && !may_gain;
        if is_of_no_use {
            self.end_grant(INCLUDED, at)?;
        }
        self.billing.month = Some(month).filter(|_| !is_of_no_use);
        Ok(())
    }

    /// Two ways of leaving a month mean that Stripe will not be paid for the rest of it.
    fn take_back_unpaid(&mut self, month: &mut Month, due: &Entitlement, at: Millis) {
        let Funding::Stripe(id, _) = &month.funding else { return };
        let Some(Subscribed { state, .. }) = self.billing.subscriptions.iter().find(|it| it.state.id == *id) else {
            return;
        };
        let is_own = due.funding.subscription() == Some(id);
        let rate = match month.upgraded {
            // A price with another interval starts a new month, and what was left of the old price is refunded.
            _ if is_own && month.period != due.period && month.funding.changes_price(&due.funding) => Micros::ZERO,
            // An upgrade is charged with the next invoice, which a cancellation prevents.
            Some((rate, made)) if state.status == Status::Ended && state.paid_change + Millis::MINUTE < made => {
                rate.min(month.rate)
            }
            _ => return,
        };
        self.reprice(month, rate, state.changed_at.min(at), at);
        month.upgraded = None;
    }

    /// What a lower price takes comes off the balance, even if it has been spent.
    fn reprice(&mut self, month: &mut Month, rate: Micros, changed_at: Millis, at: Millis) {
        let worth = (month.worth + prorated(rate - month.rate, month.period, changed_at)).max(Micros::ZERO);
        let owed = (month.given - worth).min(month.worth - worth).max(Micros::ZERO);
        self.give(month, Micros::ZERO - owed, at);
        month.worth = worth;
        month.rate = rate;
    }

    fn change_month(&mut self, earlier: Option<Month>, due: &Entitlement, at: Millis) -> Stored<Month> {
        let Entitlement { period, rate, .. } = *due;
        let funding = due.funding.clone();
        let mut month = Month { period, funding, rate, worth: Micros::ZERO, given: Micros::ZERO, upgraded: None };
        if let Some(mut earlier) = earlier {
            let lapsed = self.end_grant(INCLUDED, at)?;
            if earlier.period.end > at {
                let is_extended = match &due.funding {
                    Funding::Trial(id, _) => earlier.funding.subscription() == Some(id) && self.has_had_trial(id)?,
                    _ => false,
                };
                if is_extended {
                    // What was left of the trial moves with it.
                    return Ok(Month { worth: lapsed, ..month });
                }
                earlier.given -= lapsed;
                self.billing.interrupted.insert(0, earlier);
                self.billing.interrupted.truncate(MAX_INTERRUPTED);
            }
        }
        if let Some(place) = self.billing.interrupted.iter().position(|month| month.period == period) {
            return Ok(self.billing.interrupted.remove(place));
        }
        self.open_month(&mut month, due)?;
        Ok(month)
    }

    /// Sets the worth of a month that has a new kind of funding.
    fn open_month(&mut self, month: &mut Month, due: &Entitlement) -> Stored<()> {
        month.funding = due.funding.clone();
        month.rate = due.rate;
        month.worth = match &mut month.funding {
            Funding::Trial(id, _) if due.rate.is_zero() || self.has_had_trial(id)? => Micros::ZERO,
            Funding::Trial(id, has_credit) => {
                *has_credit = true;
                self.note_trial(id, due.rate);
                due.rate
            }
            // A subscription that begins before its anchor pays for only a part of its first month.
            Funding::Stripe(..) => prorated(due.rate, due.period, due.started),
            Funding::Admin | Funding::Ladder => due.rate,
        };
        Ok(())
    }

    fn change_rate(&mut self, month: &mut Month, due: &Entitlement, at: Millis) -> Stored<()> {
        match (&month.funding, &due.funding) {
            (Funding::Trial(old, true), Funding::Trial(new, _)) if old == new => {
                month.worth = due.rate;
                month.rate = due.rate;
            }
            (Funding::Trial(old, false), Funding::Trial(new, _)) if old == new && month.rate == due.rate => {}
            (Funding::Trial(old, false), Funding::Trial(new, _)) if old == new && self.has_had_trial(new)? => {
                month.rate = due.rate;
                month.worth = month.worth.min(due.rate);
            }
            (old @ Funding::Stripe(..), Funding::Stripe(..)) => {
                if old.changes_price(&due.funding) {
                    let unpaid = month.upgraded.filter(|(_, made)| due.paid_change + Millis::MINUTE < *made);
                    month.upgraded = Some((unpaid.map_or(month.rate, |(rate, _)| rate), due.changed_at));
                    self.reprice(month, due.rate, due.changed_at, at);
                }
                // Under the same price, it is the policy that has changed.
                month.worth = (month.worth + due.rate - month.rate).max(Micros::ZERO);
                month.rate = due.rate;
                month.funding = due.funding.clone();
            }
            _ => self.open_month(month, due)?,
        }
        Ok(())
    }

    /// Adds to the month's credit, or takes from it and then from the rest of the balance.
    fn give(&mut self, month: &mut Month, amount: Micros, at: Millis) {
        if amount.is_zero() {
            return;
        }
        month.given += amount;
        self.enter_at("included", Kind::Included, amount, at);
        self.fill_grant(INCLUDED, amount.max(Micros::ZERO - self.included_left()), month.period.end);
    }

    fn included_left(&self) -> Micros {
        self.books().grants.iter().find(|grant| grant.entry == INCLUDED).map_or(Micros::ZERO, |grant| grant.left)
    }

    /// Null if the plan includes nothing.
    pub(in crate::account) fn included_json(&self) -> Json {
        json!(self.billing.month.as_ref().filter(|month| !month.rate.is_zero()).map(|month| {
            let amount = month.rate.usd();
            let remaining = self.included_left().usd();
            json!({ "amount": amount, "remaining": remaining, "resets_at": month.period.end.timestamp() })
        }))
    }
}
