//! Credits, charges and the ladder.

use super::*;
use crate::protocol::payment::{Dispute, Payment};

const POLICY: &str = "version = 1
billing.signup_grant = 1
routes.all.match = 'POST /*'
plans = { free.min_deposit = 0, plus.min_deposit = 5, pro.min_deposit = 50, partner = {} }";

fn priced(micros: i64) -> Demand {
    Demand { price: Price { request: Some(Micros(micros)), ..Price::default() }, ..Demand::default() }
}

fn micros(usd: &Json) -> i64 {
    (usd.as_f64().unwrap() * 1e6).round() as i64
}

#[test]
fn credits_less_charges_are_the_balance_after_any_order_of_events() {
    for_seeds(30, |rng| {
        let (mut rig, mut sent) = (Rig::new(POLICY), Vec::<Command>::new());
        let price = Price { input: Some(Micros(150_001)), cached_input: Some(Micros(7)), ..priced(33_333).price };
        let mut leases = vec![rig.new_id()];
        for _ in 0..300 {
            let lease = pick(rng, &leases[leases.len().saturating_sub(9)..]);
            let bill = Bill { usage: Usage { cached: Tokens(rng.u64(..9)), ..usage(rng.u64(9..9999), 1) }, cost: None };
            let outcomes =
                [Outcome::Left, Outcome::Failed(bill.usage), Outcome::Done(bill), Outcome::Held(bill, seconds(9))];
            let command = match rng.u8(..10) {
                0..3 => {
                    let admit = rig.request(Demand { price, input: Tokens(rng.u64(..9999)), ..Demand::default() });
                    leases.push(admit.lease);
                    Command::Admit(admit.into())
                }
                3..6 => Command::Settle { lease, outcome: pick(rng, &outcomes), keep: None, slots: Vec::new() },
                6 => {
                    let (kind, usd) = (pick(rng, &["purchase", "grant", "refund"]), Micros(rng.i64(1..200_000)).usd());
                    let fields = json!({ "id": rng.u8(..).to_string(), "kind": kind, "amount_usd": usd });
                    Command::Admin(Admin::Credit { fields })
                }
                7 if !sent.is_empty() => pick(rng, &sent),
                _ => {
                    rig.pass(seconds(pick(rng, &[1, 1, 20, 2000])));
                    rig.restart();
                    continue;
                }
            };
            rig.ask(command.clone());
            sent.push(command);
            let ledger = data(rig.admin(Admin::Ledger { cursor: String::new() }));
            let signed =
                |credit: &Json| micros(&credit["amount_usd"]) * if credit["kind"] == "refund" { -1 } else { 1 };
            let credited: i64 = ledger["data"].as_array().unwrap().iter().map(signed).sum();
            let charged: i64 = rig.usage_rows().as_array().unwrap().iter().map(|row| micros(&row["cost_usd"])).sum();
            assert_eq!(credited - charged, micros(&ledger["balance"]));
        }
    });
}

#[test]
fn holds_may_take_the_whole_balance_and_no_more() {
    let mut rig = Rig::new(POLICY);
    let mut near_limit = |micros| {
        let admit = rig.request(priced(micros));
        matches!(rig.send(admit).1, Reply::Admitted(Grant { near_limit: true, .. }))
    };
    let holds = [0, 100_000, 100_000, 88_889, 711_111];
    assert_eq!(holds.map(&mut near_limit), [false, false, false, true, true]);
    let message = "This request needs $0.000001, and your balance is $1.00, of which $1.00 is held for other requests.";
    assert_eq!(rig.admit(priced(1)).unwrap_err().message, message);
}

#[test]
fn an_expired_lease_is_free_and_a_late_settle_charges_once() {
    let mut rig = Rig::new(POLICY);
    let lease = rig.admit(priced(300_000)).unwrap();
    rig.pass(seconds(30) - Millis(1));
    assert_eq!(rig.report("/held"), 0.3);
    rig.pass(Millis(1));
    assert_eq!((rig.report("/held"), rig.report("/balance")), (json!(0), json!(1)));
    for _ in 0..2 {
        rig.settle(lease, done(0, 0));
        assert_eq!((rig.report("/balance"), rig.usage_rows()[0]["requests"].clone()), (json!(0.7), json!(1)));
    }
}

#[test]
fn purchases_climb_the_ladder_grants_do_not_and_an_override_only_raises() {
    let mut rig = Rig::new(POLICY);
    let steps = [("grant", 99.0, "free"), ("purchase", 4.999999, "free"), ("purchase", 0.000001, "plus")];
    for (index, (kind, usd, plan)) in [&steps[..], &[("purchase", 45.0, "pro")]].concat().into_iter().enumerate() {
        rig.credit(&index.to_string(), kind, usd);
        assert_eq!(rig.report("/plan"), plan);
    }
    let report = rig.configure(json!({ "tier_override": 1 }));
    assert_eq!((&report["plan"], &report["tier_override"]), (&json!("pro"), &json!(1)));
    rig.credit("back", "refund", 50.0);
    assert_eq!((rig.report("/plan"), rig.report("/lifetime_purchased")), (json!("plus"), json!(0)));
    assert_eq!(
        refusal(rig.admin(Admin::Configure { changes: json!({ "tier_override": 3 }) })).code,
        Code::SchemaMismatch
    );
    assert_eq!(rig.configure(json!({ "plan": "partner" }))["tier"], Json::Null);
}

#[test]
fn a_credit_needs_a_printable_id() {
    let mut rig = Rig::new(POLICY);
    for id in ["", "a\nb", &"x".repeat(257)] {
        assert_eq!(refusal(rig.credit(id, "grant", 1.0)).param.unwrap(), "id");
    }
    assert_eq!(data(rig.credit(&"x".repeat(256), "grant", 1.0))["balance"], 2);
}

#[test]
fn usage_is_summed_by_hour_key_and_model_and_read_by_range() {
    let mut rig = Rig::new(POLICY);
    for gap in [10, 3600, 3600] {
        let lease = rig.admit(Demand { model: "a/b".into(), ..priced(10) }).unwrap();
        rig.settle(lease, Outcome::Done(Bill { usage: Usage { cached: Tokens(2), ..usage(5, 7) }, cost: None }));
        rig.pass(seconds(gap));
    }
    let first = json!({
        "hour": "2030-01-01T00:00:00Z", "unbilled_usd": 0, "key_id": key(0).id(), "model": "a/b", "requests": 2, "tokens": 24,
        "input_tokens": 10, "cached_input_tokens": 4, "output_tokens": 14, "cost_usd": 0.00002,
    });
    assert_eq!(rig.usage_rows()[0], first);
    let mut hours = |from, to| {
        let (from, to) = (START + Millis(from), Some(START + Millis(to)));
        data(rig.admin(Admin::Usage { from, to, cursor: String::new() }))["data"].as_array().unwrap().len()
    };
    assert_eq!([hours(0, 3_600_000), hours(5, 3_600_001), hours(3_600_000, 3_600_001), hours(9, 0)], [1, 2, 1, 0]);
}

#[test]
fn the_ledger_pages_newest_first_through_every_credit() {
    let mut rig = Rig::new(POLICY);
    (0..1200).for_each(|id| _ = rig.credit(&id.to_string(), "grant", 1.0));
    let first = data(rig.admin(Admin::Ledger { cursor: String::new() }));
    let second = data(rig.admin(Admin::Ledger { cursor: first["next_cursor"].as_str().unwrap().into() }));
    let ids = [&first, &second].map(|page| page["data"].as_array().unwrap()).into_iter().flatten();
    let expected = (0..1200).rev().map(|id| json!(id.to_string())).chain([json!("signup_grant")]);
    assert!(ids.map(|credit| credit["id"].clone()).eq(expected) && second["next_cursor"].is_null());
    assert_eq!(refusal(rig.admin(Admin::Ledger { cursor: "!".into() })).param.unwrap(), "cursor");
}

#[test]
fn a_payments_events_come_to_the_same_books_in_any_order_and_number() {
    let dispute = |id: &str, amount, reinstated| Payment {
        disputes: [(id.into(), Dispute { amount, reinstated })].into(),
        ..Payment::default()
    };
    let refund = |refunded| Payment { captured: 1200, refunded, ..Payment::default() };
    let purchase = Payment { purchase: Some(("acme".into(), Micros(10_000_000))), paid: 1000, ..Payment::default() };
    let events = [
        purchase,
        refund(120),
        refund(300),
        dispute("lost", 300, false),
        dispute("won", 600, false),
        dispute("won", 600, true),
    ];
    for_seeds(100, |rng| {
        let (mut rig, mut known, mut sent) = (Rig::new(POLICY), Payment::default(), [&events[..], &events].concat());
        rng.shuffle(&mut sent);
        let merge = |event| {
            known = known.merged(event);
            assert_eq!(known.merged(event), known, "a repeat changes nothing");
            known.totals("pi_1")
        };
        let mut totals: Vec<_> = sent.iter().filter_map(merge).collect();
        rng.shuffle(&mut totals);
        totals.into_iter().for_each(|(_, totals)| _ = rig.admin(Admin::SyncPayment(totals)));
        assert_eq!((rig.report("/balance"), rig.report("/lifetime_purchased")), (json!(6), json!(5)));
    });
}

#[test]
fn each_held_job_keeps_its_own_result() {
    let mut rig = Rig::new(POLICY);
    let jobs = [0.25, 0.5].map(|cost| (rig.admit(priced(300_000)).unwrap(), cost));
    for (lease, cost) in [jobs, jobs].concat() {
        let result =
            data(rig.admin(Admin::SettleJob { lease, fields: json!({ "outcome": "done", "cost_usd": cost }) }));
        assert_eq!(result["cost_usd"], cost);
    }
    assert_eq!(rig.report("/balance"), 0.25);
}

#[test]
fn a_held_job_is_settled_by_the_origin_once() {
    let mut rig = Rig::new(POLICY);
    let lease = rig.admit(priced(300_000)).unwrap();
    rig.settle(lease, Outcome::Held(Bill::default(), seconds(600)));
    let settle = |fields| Admin::SettleJob { lease, fields };
    assert_eq!(refusal(rig.admin(settle(json!({ "outcome": "done", "cost_usd": -1 })))).param.unwrap(), "cost_usd");
    for (cost, applied) in [(0.25, true), (0.5, false)] {
        let result = data(rig.admin(settle(json!({ "outcome": "done", "cost_usd": cost }))));
        assert_eq!((&result["cost_usd"], &result["applied"]), (&json!(0.25), &json!(applied)));
        rig.pass(Millis::HOUR.times(12));
    }
    assert_eq!(refusal(rig.admin(settle(json!({ "outcome": "failed" })))).code, Code::NotFound);
    assert_eq!(rig.report("/balance"), 0.75);
}

#[test]
fn a_plan_with_no_balance_has_its_use_booked_as_unbilled_and_its_weight_passed_on() {
    let mut rig = Rig::new(&POLICY.replace("partner = {}", "partner = { prepaid = false, weight = 3 }"));
    let weight = |rig: &mut Rig| {
        let admit = rig.request(priced(250_000));
        let (lease, Reply::Admitted(grant)) = rig.send(admit) else { panic!("refused") };
        rig.settle(lease, done(0, 0));
        grant.weight
    };
    assert_eq!(weight(&mut rig), None);
    rig.configure(json!({ "plan": "partner" }));
    assert_eq!([(); 2].map(|()| weight(&mut rig)), [Some(3); 2]);
    let row = &rig.usage_rows()[0];
    assert_eq!(
        [&row["cost_usd"], &row["unbilled_usd"], &rig.report("/balance")].map(micros),
        [750_000, 500_000, 750_000]
    );
}

#[test]
fn shadow_mode_admits_what_the_balance_would_refuse_and_charges_it_nothing() {
    let mut rig = Rig::new(&format!("mode = 'shadow'\n{POLICY}"));
    let admit = rig.request(priced(2_000_000));
    let (lease, Reply::Admitted(grant)) = rig.send(admit) else { panic!("refused") };
    rig.settle(lease, done(0, 0));
    assert_eq!((grant.shadowed.map(|it| it.code), rig.report("/balance")), (Some(Code::InsufficientBalance), json!(1)));
}

#[test]
fn a_grant_that_will_lapse_says_when() {
    let mut rig = Rig::new(POLICY);
    let fields = json!({ "id": "gift", "kind": "grant", "amount_usd": 1, "expires_at": "2030-02-01T00:00:00Z" });
    assert_eq!(data(rig.admin(Admin::Credit { fields }))["expires_at"], "2030-02-01T00:00:00Z");
}
