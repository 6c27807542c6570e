use super::*;
use crate::base::json::{JsonText, with};
use crate::directory::Directory;
use crate::protocol::directory::{Found, Query};
use crate::storage::memory::Memory;
use crate::stripe::webhook::{self, Actors};
use futures_util::FutureExt;
use std::cell::RefCell;
use std::rc::Rc;

/// April has 30 days.
pub const APRIL: Millis = Millis(1_901_232_000_000);

/// An account behind the directory, as the webhook drives both.
struct Shop {
    rig: Rig,
    directory: Directory,
}

pub fn event(kind: &str, at: Millis, object: Json) -> Json {
    json!({ "type": kind, "created": at.0 / 1000, "data": { "object": object } })
}

pub fn subscription(id: &str, status: &str, price: &str, anchor: Millis) -> Json {
    let price = json!({ "id": format!("price_{price}"), "lookup_key": price });
    json!({
        "id": id,
        "status": status,
        "billing_cycle_anchor": anchor.0 / 1000,
        "metadata": { "weir_account": "acme" },
        "items": { "data": [{ "price": price }] },
    })
}

fn line(start: Millis, end: Millis, is_proration: bool, amount: i64) -> Json {
    let parent = json!({ "subscription_item_details": { "proration": is_proration } });
    json!({ "period": { "start": start.0 / 1000, "end": end.0 / 1000 }, "parent": parent, "amount": amount })
}

/// As Stripe shows one that has an invoice.
fn invoiced(price: &str, anchor: Millis, started: Millis) -> Json {
    with(
        subscription("sub", "active", price, anchor),
        json!({ "latest_invoice": "in_1", "start_date": started.0 / 1000 }),
    )
}

impl Actors for RefCell<&mut Shop> {
    async fn directory(&self, _: &str, query: Query) -> Result<Found, Refusal> {
        let Shop { rig, directory } = &mut **self.borrow_mut();
        Ok(directory.apply(&query, rig.now).unwrap())
    }

    async fn account(&self, _: &str, command: Admin) -> Result<JsonText, Refusal> {
        self.borrow_mut().rig.admin(command).into_data()
    }

    async fn check_exists(&self, account: &str) -> Result<(), Refusal> {
        assert_eq!(account, "acme");
        Ok(())
    }
}

impl Shop {
    fn new() -> Self {
        let mut rig = Rig::new(POLICY);
        rig.pass(APRIL - START);
        let directory = Directory::open(rig.policy.clone(), Rc::new(Memory::default())).unwrap();
        Self { rig, directory }
    }

    fn deliver(&mut self, event: &Json) {
        let policy = self.rig.policy.clone();
        webhook::receive(&RefCell::new(&mut *self), &policy, event).now_or_never().unwrap().unwrap();
        self.rig.restart();
    }

    /// A second later, and gives the balance.
    fn update(&mut self, object: Json) -> f64 {
        self.rig.pass(seconds(1));
        self.deliver(&event("customer.subscription.updated", self.rig.now, object));
        self.rig.balance()
    }

    fn set(&mut self, status: &str, price: &str) -> f64 {
        self.update(subscription("sub", status, price, APRIL))
    }

    fn pay(&mut self, start: Millis, end: Millis, is_proration: bool) -> f64 {
        self.invoice(json!({ "lines": { "data": [line(start, end, is_proration, 1000)] } }))
    }

    fn invoice(&mut self, fields: Json) -> f64 {
        self.deliver(&event("invoice.paid", self.rig.now, with(json!({ "subscription": "sub" }), fields)));
        self.rig.balance()
    }

    fn balance_at(&mut self, text: &str) -> f64 {
        self.rig.go_to(text);
        self.rig.balance()
    }
}

#[test]
fn a_renewed_month_has_a_tenth_until_it_is_paid_and_none_while_past_due_or_paused() {
    let mut shop = Shop::new();
    assert_eq!((shop.set("active", "plus"), shop.pay(APRIL, time("2030-05-01"), false)), (10.0, 10.0));
    assert_eq!(shop.balance_at("2030-05-01"), 1.0);
    shop.rig.run(job(0.25)).unwrap();
    assert_eq!((shop.set("past_due", "plus"), shop.rig.report("/plan")), (0.0, json!("plus")));
    assert_eq!(shop.set("active", "plus"), 0.75);
    assert_eq!(shop.pay(time("2030-05-01"), time("2031-05-01"), false), 9.75);
    assert_eq!((shop.balance_at("2031-04-30"), shop.balance_at("2031-05-01")), (10.0, 1.0));
    let mut paused = subscription("sub", "active", "plus", APRIL);
    paused["pause_collection"] = json!({ "behavior": "void" });
    assert_eq!((shop.update(paused), shop.balance_at("2031-07-01")), (0.0, 0.0));
}

#[test]
fn a_change_of_price_is_by_the_days_left_and_what_was_spent_comes_off_the_balance() {
    let mut shop = Shop::new();
    shop.set("active", "plus");
    shop.rig.go_to("2030-04-16T12:00:00Z");
    assert_eq!(shop.set("active", "pro"), 25.0);
    shop.rig.run(job(25.0)).unwrap();
    shop.rig.go_to("2030-04-21");
    assert_eq!((shop.set("active", "plus"), shop.set("active", "pro")), (-10.0, 0.0));
}

#[test]
fn cancelling_undoes_an_upgrade_only_if_it_is_unpaid() {
    for (is_paid, balance) in [(false, -30.0), (true, 0.0)] {
        let mut shop = Shop::new();
        shop.set("active", "plus");
        shop.rig.pass(Millis::HOUR);
        shop.set("active", "pro");
        shop.rig.run(job(40.0)).unwrap();
        if is_paid {
            shop.pay(shop.rig.now, time("2030-05-01"), true);
        }
        assert_eq!(shop.set("canceled", "pro"), balance);
    }
}

#[test]
fn subscribing_again_gives_credit_only_with_a_new_anchor() {
    let mut shop = Shop::new();
    let anchor = APRIL - days(3);
    shop.update(subscription("first", "active", "plus", anchor));
    shop.rig.run(job(7.0)).unwrap();
    assert_eq!(shop.update(subscription("first", "canceled", "plus", anchor)), 0.0);
    assert_eq!(shop.update(subscription("second", "active", "plus", anchor)), 3.0);
    assert_eq!(shop.update(subscription("third", "active", "plus", shop.rig.now)), 10.0);
    assert_eq!(shop.rig.used("quota"), 0);
    assert_eq!(shop.update(subscription("third", "canceled", "plus", shop.rig.now)), 3.0);
}

#[test]
fn switching_to_a_yearly_price_does_not_give_one_month_twice() {
    let mut shop = Shop::new();
    shop.set("active", "plus");
    shop.rig.run(job(10.0)).unwrap();
    assert_eq!(shop.update(subscription("sub", "active", "plus_yearly", shop.rig.now)), 0.0);
}

#[test]
fn a_first_month_that_is_short_gives_its_part() {
    let mut shop = Shop::new();
    shop.rig.go_to("2030-04-25");
    let mut object = subscription("sub", "active", "plus", time("2030-05-01"));
    object["start_date"] = json!(shop.rig.now.0 / 1000);
    assert_eq!(shop.update(object), 2.0);
}

#[test]
fn an_account_gets_credit_for_one_trial_however_it_is_extended() {
    let mut shop = Shop::new();
    assert_eq!(shop.update(subscription("sub", "trialing", "plus", APRIL + days(7))), 10.0);
    shop.rig.run(job(6.0)).unwrap();
    assert_eq!(shop.update(subscription("sub", "trialing", "plus", APRIL + days(45))), 4.0);
    assert_eq!(shop.balance_at("2030-05-01"), 0.0);
    shop.rig.go_to("2030-05-16");
    assert_eq!(shop.update(subscription("sub", "active", "plus", APRIL + days(45))), 1.0);
    shop.update(subscription("sub", "canceled", "plus", APRIL + days(45)));
    assert_eq!(shop.update(subscription("again", "trialing", "plus", APRIL + days(60))), 0.0);
    assert_eq!(shop.update(subscription("again", "trialing", "pro", APRIL + days(60))), 0.0);
}

#[test]
fn an_assigned_plan_wins_and_subscribing_begins_no_new_month_of_it() {
    let mut shop = Shop::new();
    shop.rig.configure(json!({ "plan": "pro", "plan_expires_at": "2030-04-20" }));
    shop.rig.run(job(40.0)).unwrap();
    assert_eq!(shop.update(subscription("sub", "active", "plus", shop.rig.now + seconds(1))), 0.0);
    assert_eq!((shop.balance_at("2030-04-20"), shop.rig.report("/plan")), (10.0, json!("plus")));
}

#[test]
fn a_first_month_has_a_tenth_until_its_invoice_is_paid() {
    for (fields, at_first) in [
        (json!({ "latest_invoice": "in_1" }), 1.0),
        (json!({ "latest_invoice": { "id": "in_1", "status": "open" } }), 1.0),
        (json!({ "collection_method": "send_invoice" }), 1.0),
        (json!({ "latest_invoice": { "id": "in_1", "status": "paid" } }), 10.0),
        (json!({ "latest_invoice": null, "collection_method": "charge_automatically" }), 10.0),
    ] {
        let mut shop = Shop::new();
        assert_eq!(shop.update(with(subscription("sub", "active", "plus", APRIL), fields)), at_first);
        assert_eq!((shop.rig.report("/plan"), shop.pay(APRIL, time("2030-05-01"), false)), (json!("plus"), 10.0));
    }
}

#[test]
fn a_new_anchor_waits_for_its_own_invoice() {
    let mut shop = Shop::new();
    shop.pay(APRIL, time("2030-05-01"), false);
    assert_eq!(shop.update(invoiced("plus", APRIL, APRIL)), 10.0);
    let anchor = APRIL + days(10);
    shop.rig.pass(anchor - shop.rig.now);
    assert_eq!((shop.update(invoiced("pro", anchor, APRIL)), shop.pay(anchor, anchor + days(30), false)), (4.0, 40.0));
}

#[test]
fn a_month_that_began_with_no_invoice_in_sight_keeps_its_credit() {
    let mut shop = Shop::new();
    assert_eq!((shop.set("active", "plus"), shop.update(invoiced("plus", APRIL, APRIL))), (10.0, 10.0));
}

#[test]
fn a_first_invoice_that_is_a_proration_covers_every_month_up_to_the_anchor() {
    let anchor = time("2030-09-01");
    for (start, first) in [("2030-04-16", 5.0), ("2030-04-28", 1.0)] {
        let mut shop = Shop::new();
        shop.rig.go_to(start);
        assert_eq!(shop.update(invoiced("plus_yearly", anchor, time(start))), first / 10.0);
        assert_eq!(shop.pay(time(start), anchor, true), first);
        assert_eq!(["2030-05-01", "2030-08-31", "2030-09-01"].map(|day| shop.balance_at(day)), [10.0, 10.0, 1.0]);
    }
}

#[test]
fn a_change_of_interval_that_keeps_the_anchor_is_paid_by_its_debit_and_not_by_a_credit() {
    let (change, year_end) = (time("2030-04-16"), time("2031-04-01"));
    let mut free_credit = line(change, year_end, true, 0);
    free_credit["parent"]["subscription_item_details"]["proration_details"] = json!({ "credited_items": {} });
    for (line, later) in
        [(line(change, year_end, true, 9000), 10.0), (line(change, year_end, true, -9000), 1.0), (free_credit, 1.0)]
    {
        let mut shop = Shop::new();
        shop.set("active", "plus");
        shop.rig.go_to("2030-04-16");
        shop.set("active", "plus_yearly");
        shop.invoice(json!({ "lines": { "data": [line] } }));
        assert_eq!(["2030-05-01", "2031-03-31", "2031-04-01"].map(|day| shop.balance_at(day)), [later, later, 1.0]);
    }
}

#[test]
fn many_prorations_do_not_push_out_a_paid_year() {
    let mut shop = Shop::new();
    shop.set("active", "plus_yearly");
    shop.pay(APRIL, time("2031-04-01"), false);
    (1..30).for_each(|day| _ = shop.pay(APRIL + days(day), time("2030-05-01"), true));
    assert_eq!(shop.balance_at("2030-12-01"), 10.0);
}

#[test]
fn an_invoice_with_lines_left_out_pays_for_the_period_that_began_with_it() {
    let may = time("2030-05-01");
    let period = json!({ "current_period_start": may.0 / 1000, "current_period_end": time("2031-05-01").0 / 1000 });
    let [monthly, mut old_api, mut new_api, mut yearly] = [(); 4].map(|()| invoiced("plus", APRIL, APRIL));
    old_api = with(old_api, period.clone());
    new_api["items"]["data"][0] = with(new_api["items"]["data"][0].take(), period);
    yearly["items"]["data"][0]["price"]["recurring"] = json!({ "interval": "year", "interval_count": 1 });
    for (renewed, reason, has_more, months) in [
        (&old_api, "subscription_cycle", true, [10.0, 10.0, 10.0, 1.0]),
        (&new_api, "subscription_cycle", true, [10.0, 10.0, 10.0, 1.0]),
        (&yearly, "subscription_cycle", true, [10.0, 10.0, 10.0, 1.0]),
        (&monthly, "subscription_cycle", true, [10.0, 1.0, 1.0, 1.0]),
        (&new_api, "subscription_threshold", true, [1.0; 4]),
        (&new_api, "subscription_cycle", false, [1.0; 4]),
    ] {
        for is_invoice_first in [true, false] {
            let mut shop = Shop::new();
            shop.update(monthly.clone());
            shop.rig.go_to("2030-05-01T01:00:00Z");
            let lines = json!({ "data": vec![line(APRIL, APRIL, false, 100); 10], "has_more": has_more });
            let invoice = json!({ "billing_reason": reason, "period_end": may.0 / 1000, "lines": lines });
            for is_invoice in [is_invoice_first, !is_invoice_first] {
                _ = if is_invoice { shop.invoice(invoice.clone()) } else { shop.update(renewed.clone()) };
            }
            assert_eq!(
                ["2030-05-02", "2030-06-01", "2031-04-30", "2031-05-01"].map(|day| shop.balance_at(day)),
                months
            );
        }
    }
}

/// The events of one subscription's life, and the plan that it is left with.
fn life(rng: &mut fastrand::Rng, id: &str, start: Millis) -> (Vec<Json>, Option<&'static str>) {
    let is_linked = rng.bool();
    let (mut status, mut price, mut at) = ("incomplete", pick(rng, &["plus", "pro"]), start);
    let shown = |status, price| {
        let mut object = subscription(id, status, price, start);
        if is_linked {
            object["metadata"] = json!({});
        }
        object
    };
    let mut events = vec![event("customer.subscription.created", at, shown(status, price))];
    let session = json!({ "subscription": id, "client_reference_id": "acme" });
    events.extend(is_linked.then(|| event("checkout.session.completed", at, session)));
    // No state comes twice within a second, since nothing could then tell the order.
    let mut seen = vec![(status, price)];
    for _ in 0..rng.usize(1..6) {
        let next = (pick(rng, &["active", "active", "trialing", "past_due", "unpaid"]), pick(rng, &["plus", "pro"]));
        if seen.contains(&next) || seen.len() > 2 || rng.bool() {
            at += seconds(1);
            seen = vec![(status, price)];
        }
        let mut update = event("customer.subscription.updated", at, shown(next.0, next.1));
        update["data"]["previous_attributes"] = json!({ "status": status, "items": shown(status, price)["items"] });
        if rng.u8(..4) == 0 && next.1 == price {
            update["data"]["object"]["items"]["data"][0]["price"]["lookup_key"] = Json::Null;
        }
        events.push(update);
        (status, price) = next;
        seen.push(next);
    }
    if rng.u8(..3) == 0 {
        status = "canceled";
        events.push(event("customer.subscription.deleted", at, shown(status, price)));
    }
    (events, Some(price).filter(|_| ["active", "trialing", "past_due"].contains(&status)))
}

#[test]
fn every_order_of_a_set_of_events_ends_in_the_same_plan() {
    for_seeds(300, |rng| {
        let (mut events, old) = life(rng, "old", APRIL - days(9));
        let (more, new) = life(rng, "new", APRIL - days(2));
        events.extend(more);
        for _ in 0..8 {
            let mut shop = Shop::new();
            let mut sent = events.clone();
            sent.extend(events.iter().filter(|_| rng.u8(..4) == 0).cloned());
            rng.shuffle(&mut sent);
            sent.iter().for_each(|event| shop.deliver(event));
            assert_eq!(shop.rig.report("/plan"), new.or(old).unwrap_or("free"));
            assert!((0.0..=40.0).contains(&shop.rig.balance()));
        }
    });
}

#[test]
fn no_run_of_changes_gives_more_than_stripe_charges() {
    for_seeds(300, |rng| {
        let mut shop = Shop::new();
        let (mut charged, mut spent, mut owed) = (0.0, 0.0, 0.0);
        let mut live: Option<(String, Millis, &str)> = None;
        let rate = |price| if price == "pro" { 40.0 } else { 10.0 };
        for step in 0..12 {
            // On whole days, where rounding up favours nobody, and within one month of 30.
            shop.rig.pass(Millis::DAY.times(rng.u64(..2)) + seconds(100));
            let price = pick(rng, &["plus", "pro"]);
            live = match live {
                None => {
                    charged += rate(price);
                    Some((format!("sub_{step}"), shop.rig.now, price))
                }
                Some((id, anchor, old)) if rng.u8(..3) == 0 => {
                    shop.update(subscription(&id, "canceled", old, anchor));
                    // Stripe never charges for the upgrade, but its days so far were served.
                    let days_left = 30 - (shop.rig.now - anchor).0 / Millis::DAY.0;
                    charged -= f64::max(std::mem::take(&mut owed), 0.0) * days_left as f64 / 30.0;
                    None
                }
                Some((id, anchor, old)) => {
                    let days_left = 30 - (shop.rig.now - anchor).0 / Millis::DAY.0;
                    charged += (rate(price) - rate(old)) * days_left as f64 / 30.0;
                    owed += rate(price) - rate(old);
                    Some((id, anchor, price))
                }
            };
            if let Some((id, anchor, price)) = &live {
                shop.update(subscription(id, "active", price, *anchor));
            }
            let all = shop.rig.balance().max(0.0);
            if shop.rig.run(Demand { limits: Vec::new(), ..job(all) }).is_ok() {
                spent += all;
            }
            assert!(spent + shop.rig.balance() <= charged + 1e-4, "${spent} was spent of ${charged}");
        }
        assert!(spent >= 10.0);
    });
}
