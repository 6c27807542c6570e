//! Lowers a request's output to what its money covers, on a route with `output_cap = "fit"`.

use super::rules::Rule;
use crate::account::records::lease::Lease;
use crate::account::state::Account;
use crate::base::units::Micros;
use crate::base::usage::Usage;
use crate::policy::limit::Count;
use crate::protocol::command::Demand;
use crate::storage::store::Stored;
use crate::window::amounts::Amounts;

/// What must fit for a request to be admitted, and what it then reserves.
pub(super) struct Fitted {
    pub needed: Amounts,
    pub reserved: Amounts,
}

impl Account {
    /// Limits in dollars are asked only for the least output, and those in tokens for all that the balance covers.
    /// Neither depends on how full a window is, so a refusal's wait is exact.
    pub(super) fn fit(&mut self, lease: &Lease, demand: &Demand, asked: Amounts, rules: &[Rule]) -> Stored<Fitted> {
        if demand.least_output.is_none() {
            return Ok(Fitted { needed: asked, reserved: asked });
        }
        let free = self.books().balance - self.leases.held();
        let covered = if lease.unbilled { asked } else { within(demand, asked, free) };
        let mut reserved = covered;
        for rule in rules.iter().filter(|rule| rule.refuses() && rule.limit.count == Count::Usd) {
            let left = rule.quota.capacity.saturating_sub(self.counter(rule)?.used());
            reserved = within(demand, reserved, Micros::from_count(left));
        }
        Ok(Fitted { needed: Amounts { money: within(demand, asked, Micros::ZERO).money, ..covered }, reserved })
    }
}

/// Never less than the least output, whatever that costs.
fn within(demand: &Demand, amounts: Amounts, money: Micros) -> Amounts {
    let Demand { input, price, least_output, .. } = *demand;
    let output = price.output_within(input, money).max(least_output.unwrap_or_default()).min(amounts.tokens - input);
    let usage = Usage { input, output, ..Usage::default() };
    Amounts::of_request(&usage, price.of_usage(usage))
}
