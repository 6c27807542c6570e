//! Billing months, credit that lapses, subscriptions and alerts.

mod alerts;
mod months;
mod restore;
mod simulation;
mod stripe;

use super::*;

const POLICY: &str = "
version = 1
limits.quota = { count = 'requests', per = 'billing_month', window = 'fixed' }
routes.job = { match = 'POST /job', limits = ['quota'] }
plans.free = { min_deposit = 0 }
plans.plus = { included = 10, stripe_prices = ['plus', 'plus_yearly'], limits = { quota = 5 } }
plans.pro = { included = 40, stripe_prices = ['price_pro'] }
";

fn time(text: &str) -> Millis {
    Millis::from_timestamp(text).unwrap()
}

fn days(count: u64) -> Millis {
    Millis::DAY.times(count)
}

fn job(usd: f64) -> Demand {
    Demand { price: Price { request: Micros::from_usd(usd), ..Price::default() }, ..under(&["quota"]) }
}

impl Rig {
    /// With no account yet.
    fn blank(policy: &str) -> Self {
        let mut rig = Self::new(policy);
        rig.store = Default::default();
        rig.restart();
        rig
    }

    fn go_to(&mut self, text: &str) {
        self.pass(time(text) - self.now);
    }

    /// Oldest first.
    fn ledger(&mut self) -> Vec<Json> {
        let (mut entries, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = data(self.admin(Admin::Ledger { cursor: from }));
            entries.extend(page["data"].as_array().unwrap().iter().cloned());
            cursor = page["next_cursor"].as_str().map(Into::into);
        }
        entries.into_iter().rev().collect()
    }

    /// The balance, which the ledger less the usage must equal.
    fn balance(&mut self) -> f64 {
        let micros = |usd: &Json| (usd.as_f64().unwrap() * 1e6).round() as i64;
        let signed = |entry: &Json| micros(&entry["amount_usd"]) * if entry["kind"] == "refund" { -1 } else { 1 };
        let credits: i64 = self.ledger().iter().map(signed).sum();
        let costs: i64 = self.usage_rows().as_array().unwrap().iter().map(|row| micros(&row["cost_usd"])).sum();
        let balance = self.report("/balance");
        assert_eq!(credits - costs, micros(&balance), "the books do not add up");
        balance.as_f64().unwrap()
    }

    fn grant_until(&mut self, id: &str, usd: f64, until: Millis) -> Reply {
        let fields = json!({ "id": id, "kind": "grant", "amount_usd": usd, "expires_at": until.timestamp() });
        self.admin(Admin::Credit { fields })
    }
}
