use super::*;

/// With $10 included from the 15th at 09:30, and $20 bought.
fn subscriber() -> Rig {
    let mut rig = Rig::new(POLICY);
    rig.configure(json!({ "plan": "plus", "billing_anchor": "2029-03-15T09:30:00Z" }));
    rig.credit("order", "purchase", 20.0);
    rig
}

#[test]
fn included_credit_is_spent_first_and_the_month_turns_to_the_millisecond() {
    let mut rig = subscriber();
    rig.run(job(4.0)).unwrap();
    assert_eq!(rig.report("/included"), json!({ "amount": 10, "remaining": 6, "resets_at": "2030-01-15T09:30:00Z" }));
    (0..4).for_each(|_| rig.run(job(0.0)).unwrap());
    rig.go_to("2030-01-15T09:29:59.999Z");
    rig.restart();
    assert_eq!((rig.balance(), rig.run(job(0.0)).unwrap_err().wait), (26.0, Some(Millis(1))));
    rig.pass(Millis(1));
    assert_eq!((rig.balance(), rig.used("quota")), (30.0, json!(0)));
}

#[test]
fn a_short_month_moves_no_later_turn() {
    for (anchor, from, turns) in [
        ("2029-12-31", "2030-01-01", ["2030-01-31", "2030-02-28", "2030-03-31", "2030-04-30"]),
        ("2028-02-29", "2031-12-30", ["2032-01-29", "2032-02-29", "2032-03-29", "2032-04-29"]),
        ("2040-02-29", "2030-01-01", ["2030-01-29", "2030-02-28", "2030-03-29", "2030-04-29"]),
    ] {
        let mut rig = Rig::new(POLICY);
        rig.go_to(from);
        rig.configure(json!({ "plan": "plus", "billing_anchor": anchor }));
        for turn in turns {
            assert_eq!(rig.report("/included/resets_at"), format!("{turn}T00:00:00Z"));
            rig.go_to(turn);
        }
    }
}

#[test]
fn a_year_of_silence_is_booked_month_by_month_and_saves_nothing_up() {
    let mut rig = subscriber();
    rig.go_to("2031-01-01");
    rig.restart();
    assert_eq!(rig.balance(), 30.0);
    let lapses: Vec<_> = rig.ledger().into_iter().filter(|entry| entry["kind"] == "lapse").collect();
    assert_eq!((lapses.len(), &lapses[1]["created_at"]), (12, &json!("2030-02-15T09:30:00Z")));
}

#[test]
fn a_job_in_flight_at_the_turn_is_paid_from_the_month_that_admitted_it() {
    let mut rig = subscriber();
    rig.go_to("2030-01-15T09:29:59Z");
    let leases = [4.0, 3.0].map(|usd| rig.admit(job(usd)).unwrap());
    rig.pass(seconds(2));
    assert_eq!((rig.balance(), rig.report("/held")), (37.0, json!(7)));
    rig.restart();
    rig.settle(leases[0], Outcome::Failed(Usage::default()));
    rig.settle(leases[1], done(0, 0));
    assert_eq!((rig.balance(), rig.report("/included/remaining"), rig.used("quota")), (30.0, json!(10), json!(0)));
}

#[test]
fn what_a_fallback_gave_up_of_an_earlier_month_is_not_taken_from_another_job() {
    let mut rig = subscriber();
    rig.go_to("2030-01-15T09:29:59Z");
    let [lease, other] = [4.0, 3.0].map(|usd| rig.admit(job(usd)).unwrap());
    rig.pass(seconds(2));
    rig.ask(Command::Move { lease, demand: Demand { model: "cheap".into(), ..job(1.0) }, is_unsent: false });
    rig.settle(lease, Outcome::Held(Bill { cost: Micros::from_usd(4.0), ..Bill::default() }, seconds(60)));
    rig.settle(other, done(0, 0));
    rig.admin(Admin::SettleJob { lease, fields: json!({ "outcome": "failed" }) });
    assert_eq!((rig.balance(), rig.report("/included/remaining")), (30.0, json!(10)));
}

#[test]
fn a_charge_that_is_corrected_downwards_pays_a_debt_and_does_not_lapse() {
    let mut rig = Rig::new(POLICY);
    rig.configure(json!({ "plan": "plus" }));
    let [lease, other] = [4.0, 6.0].map(|usd| rig.admit(job(usd)).unwrap());
    let costing = |usd| Outcome::Done(Bill { cost: Micros::from_usd(usd), ..Bill::default() });
    rig.settle(other, costing(12.0));
    rig.admin(Admin::SettleJob { lease, fields: json!({ "outcome": "done" }) });
    rig.settle(lease, costing(1.0));
    assert_eq!(rig.balance(), -3.0);
    rig.go_to("2030-02-01");
    assert_eq!(rig.balance(), 7.0);
}

#[test]
fn a_clock_that_leaps_a_year_and_comes_back_costs_and_gives_nothing() {
    let mut rig = subscriber();
    rig.configure(json!({ "plan_expires_at": "2030-06-01" }));
    rig.grant_until("promo", 5.0, time("2030-03-01"));
    rig.run(job(4.0)).unwrap();
    rig.now += days(365);
    assert_eq!((rig.balance(), rig.report("/plan")), (20.0, json!("free")));
    rig.restart();
    rig.now -= days(365);
    assert_eq!((rig.balance(), rig.report("/included/remaining")), (31.0, json!(6)));
    rig.go_to("2030-01-16");
    assert_eq!(rig.balance(), 35.0);
}

#[test]
fn a_plan_that_expires_takes_only_what_is_left_and_not_the_next_plan() {
    let mut rig = subscriber();
    rig.configure(json!({ "plan_expires_at": "2030-01-10" }));
    rig.run(job(4.0)).unwrap();
    rig.go_to("2030-01-10");
    assert_eq!((rig.report("/plan"), rig.report("/included"), rig.balance()), (json!("free"), Json::Null, 20.0));
    assert_eq!(rig.configure(json!({ "plan": "pro" }))["included"]["remaining"], 36);
}

#[test]
fn adjustments_leave_the_tier_alone_and_bad_credits_change_nothing() {
    let mut rig = subscriber();
    data(rig.credit("down", "adjustment", -22.5));
    let money = (rig.balance(), rig.report("/lifetime_purchased"), rig.report("/included/remaining"));
    assert_eq!(money, (7.5, json!(20), json!(7.5)));
    let expiring = json!({ "id": "a", "kind": "purchase", "amount_usd": 1, "expires_at": "2040-01-01" });
    let mistakes = [
        (rig.credit("a", "grant", -1.0), "amount_usd"),
        (rig.credit("a", "adjustment", -1e8), "amount_usd"),
        (rig.grant_until("a", 1.0, START), "expires_at"),
        (rig.admin(Admin::Credit { fields: expiring }), "expires_at"),
    ];
    for (reply, param) in mistakes {
        assert_eq!(refusal(reply).param.unwrap(), param);
    }
    assert_eq!(rig.balance(), 7.5);
}

#[test]
fn expiring_grants_are_bounded_and_apply_once() {
    let mut rig = Rig::new(POLICY);
    (0..200).for_each(|number| _ = data(rig.grant_until(&number.to_string(), 1.0, START + days(1))));
    assert_eq!(refusal(rig.grant_until("more", 1.0, START + days(1))).code, Code::CapExceeded);
    rig.run(job(1.0)).unwrap();
    data(rig.grant_until("more", 1.0, START + days(2)));
    rig.pass(days(1));
    assert_eq!(data(rig.grant_until("7", 1.0, START + days(1)))["applied"], false);
    assert_eq!(refusal(rig.grant_until("7", 1.0, START + days(3))).code, Code::Conflict);
    assert_eq!(rig.balance(), 1.0);
}
