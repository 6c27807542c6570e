use super::*;
use crate::directory::Directory;
use crate::protocol::directory::Query;
use crate::storage::memory::Memory;
use crate::stripe::subscription_event;
use std::rc::Rc;

/// April has 30 days.
const APRIL: Millis = Millis(1_901_232_000_000);

/// An account behind the directory, as the webhook drives both.
struct Shop {
    rig: Rig,
    directory: Directory,
}

fn event(kind: &str, at: Millis, object: Json) -> Json {
    json!({ "type": kind, "created": at.0 / 1000, "data": { "object": object } })
}

fn subscription(id: &str, status: &str, price: &str, anchor: Millis) -> Json {
    let price = json!({ "id": format!("price_{price}"), "lookup_key": price });
    json!({
        "id": id,
        "status": status,
        "billing_cycle_anchor": anchor.0 / 1000,
        "metadata": { "weir_account": "acme" },
        "items": { "data": [{ "price": price }] },
    })
}

impl Shop {
    fn new() -> Self {
        let mut rig = Rig::new(POLICY);
        rig.pass(APRIL - START);
        let directory = Directory::open(rig.policy.clone(), Rc::new(Memory::default())).unwrap();
        Self { rig, directory }
    }

    fn deliver(&mut self, event: &Json) {
        let (id, news) = subscription_event::read(event, self.rig.policy.stripe).unwrap();
        let found = self.directory.apply(&Query::MergeSubscription { id: id.clone(), news }, self.rig.now).unwrap();
        let subscription = found.subscription.unwrap();
        if let Some(state) = subscription.state(&id, "acme").filter(|_| subscription.accounts.contains("acme")) {
            self.rig.admin(Admin::SyncSubscription(state));
            self.rig.restart();
        }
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
        let line = json!({ "period": { "start": start.0 / 1000, "end": end.0 / 1000 }, "proration": is_proration });
        self.deliver(&event(
            "invoice.paid",
            self.rig.now,
            json!({ "subscription": "sub", "lines": { "data": [line] } }),
        ));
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
