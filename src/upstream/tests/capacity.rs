//! Slots, limits and credentials.

use super::*;

const THREE: &str = "secrets = [\"A\", \"B\", \"C\"]";

#[test]
fn each_credential_has_all_the_slots_unless_they_share() {
    for (shared, expected) in [(false, 6), (true, 2)] {
        let mut rig = Rig::new(&format!("{THREE}\nslots = 2\nshared = {shared}"));
        (0..expected).for_each(|_| _ = rig.start(from("a")));
        rig.queue(from("b"));
        assert_eq!((rig.report("/slots"), rig.load()), (json!(expected), (expected, 1)));
    }
}

#[test]
fn every_kind_of_limit_holds_and_its_wait_is_exact() {
    let amounts = Amounts { money: Micros(400_000), ..used(30, 10) };
    let day = Millis::DAY.0;
    for (limit, wait) in
        [("rpm = 2", 60_000), ("tpm = 119", 60_000), ("itpm = 89", 60_000), ("otpm = 29", 60_000), ("spend = 1", day)]
    {
        let mut rig = Rig::new(&format!("limits = {{ {limit} }}"));
        rig.run(Acquire { amounts, ..from("a") });
        rig.run(Acquire { amounts, ..from("b") });
        let rows = rig.store.rows_written.get();
        let refusal = rig.refusal(Acquire { amounts, ..from("c") });
        assert_eq!((refusal.code, refusal.wait, refusal.limit), (Code::UpstreamBusy, Some(Millis(wait)), None));
        assert!(!refusal.message.contains("gpu") && !refusal.message.contains(char::is_numeric));
        assert_eq!(rig.store.rows_written.get(), rows);
        rig.pass(Millis(wait - 1));
        assert!(matches!(
            rig.send(impatient(Acquire { amounts, ..from("c") })).1,
            UpstreamReply::NoCapacity { is_healthy: true }
        ));
        rig.pass(Millis(1));
        rig.run(Acquire { amounts, ..from("c") });
    }
}

#[test]
fn a_request_that_one_limit_refuses_spends_nothing_of_another() {
    let mut rig = Rig::new("limits = { rpm = 10, tpm = 100 }");
    rig.run(sized("a", 80));
    rig.refusal(sized("a", 30));
    assert_eq!((rig.used("rpm"), rig.used("tpm")), (json!(1), json!(80)));
}

#[test]
fn an_estimate_never_refuses_at_once() {
    let mut rig = Rig::new("slots = 1\ntypical = \"10m\"\nmax_wait = \"1s\"");
    rig.start(from("a"));
    rig.queue(from("b"));
}

#[test]
fn what_could_never_fit_is_told_so_and_a_guess_shrinks() {
    let mut rig = Rig::new(&format!("{THREE}\nlimits = {{ tpm = 777 }}"));
    let refusal = rig.refusal(impatient(sized("a", 778)));
    assert_eq!((refusal.code, refusal.wait), (Code::RequestTooLarge, None));
    assert!(!refusal.message.contains("777") && !refusal.message.contains("tpm"));
    let guess = |input| Acquire { amounts: used(input, 4096), output_is_guess: true, ..from("a") };
    assert_eq!(rig.refusal(guess(778)).code, Code::RequestTooLarge);
    rig.start(guess(100));
    assert_eq!(rig.used("tpm"), 777);
}

#[test]
fn a_waiter_that_a_deploy_has_made_too_large_is_turned_away() {
    let mut rig = Rig::new("slots = 1\nlimits = { tpm = 100 }");
    let running = rig.start(from("a"));
    rig.queue(sized("b", 80));
    rig.deploy(&policy_text("slots = 1\nlimits = { tpm = 50 }"));
    rig.finish(running);
    assert!(matches!(rig.collect()[..], [(_, Err(_))]));
}

#[test]
fn an_account_keeps_to_one_credential_while_that_has_room() {
    let mut rig = Rig::new(&format!("{THREE}\nslots = 1"));
    let own = rig.run(from("a"));
    assert!((0..5).all(|_| rig.run(from("a")) == own));
    let running = rig.start(from("a"));
    assert_ne!(rig.run(from("a")), own);

    let sticky = rig.queue(Acquire { sticky: true, ..from("a") });
    assert_ne!(rig.run(from("b")), own, "a sticky waiter holds up no other credential");
    rig.finish(running);
    assert!(matches!(&rig.collect()[..], [(id, Ok(grant))] if *id == sticky && grant.credential == own));
}

#[test]
fn a_credential_to_avoid_is_never_given() {
    let mut rig = Rig::new(&format!("{THREE}\nslots = 1"));
    let avoiding = |names: &[&str]| Acquire { avoid: names.iter().map(ToString::to_string).collect(), ..from("a") };
    assert_eq!(rig.grant(avoiding(&["A", "C"])).1, "B");
    rig.queue(avoiding(&["A", "C"]));
    assert_eq!(rig.refusal(avoiding(&["A", "B", "C"])).code, Code::NoCapacity);
    assert!(matches!(
        rig.send(impatient(avoiding(&["A", "B", "C"]))).1,
        UpstreamReply::NoCapacity { is_healthy: false }
    ));
}

#[test]
fn a_request_with_another_upstream_to_try_never_jumps_the_queue() {
    let mut rig = Rig::new("limits = { tps = 100 }");
    rig.run(sized("a", 50));
    rig.queue(sized("a", 80));
    assert!(matches!(rig.send(impatient(sized("b", 1))).1, UpstreamReply::NoCapacity { is_healthy: true }));
    assert_eq!(rig.load(), (0, 1));
}

#[test]
fn shadow_mode_counts_and_never_delays_or_refuses() {
    let mut rig = Rig::under(&in_shadow(&policy_text("slots = 1\nqueue = 1\nlimits = { tpm = 100 }")));
    let mut verdict = |tokens| match rig.send(sized("a", tokens)) {
        (lease, UpstreamReply::Granted(grant)) => (lease, grant.shadowed.map(|refusal| refusal.code)),
        other => panic!("{other:?}"),
    };
    let verdicts = [10, 10, 10, 500, 10].map(&mut verdict);
    let busy = Some(Code::UpstreamBusy);
    assert_eq!(verdicts.map(|(_, code)| code), [None, None, busy, Some(Code::RequestTooLarge), busy]);
    assert!(matches!(rig.ask(UpstreamCommand::Use { lease: verdicts[0].0, total: used(20, 0) }), UpstreamReply::Done));
    assert_eq!((rig.load(), rig.used("tpm")), ((5, 0), json!(550)));
}

#[test]
fn an_actor_with_an_older_policy_takes_the_capacity_from_the_edge() {
    let capacity = load(&policy_text("slots = 1")).upstream("gpu").map(|upstream| upstream.capacity.clone());
    let mut rig = Rig::under("version = 1\n[routes.all]\nmatch = [\"POST /*\"]\n[plans.free]\nmin_deposit = 0");
    assert!(matches!(rig.send(from("a")).1, UpstreamReply::Undefined));
    let running = rig.start(Acquire { capacity: capacity.clone(), ..from("a") });
    let waiter = rig.queue(Acquire { capacity: capacity.clone(), ..from("b") });
    rig.restart();
    assert_eq!(rig.granted(), []);
    rig.finish(running);
    assert_eq!(rig.granted(), [waiter]);
    rig.deploy(&policy_text("slots = 2"));
    rig.start(Acquire { capacity, ..from("c") });
}

#[test]
fn the_report_sums_the_credentials_and_ranks_the_accounts() {
    let mut rig = Rig::new("secrets = [\"A\", \"B\"]\nlimits = { model_tps = 100 }");
    let on = |other: &str, acquire| Acquire { avoid: vec![other.into()], ..of_model("m", acquire) };
    rig.run(on("B", sized("small", 20)));
    rig.run(on("A", Acquire { weight: 3, ..sized("large", 60) }));
    rig.start(on("A", sized("new", 30)));
    let limits = |limit: u64, used: u64| {
        let reading = json!({ "limit": limit, "used": used, "remaining": limit - used, "reset": 10 });
        json!({ "model_tps": crate::base::json::with(reading.clone(), json!({ "models": { "m": reading } })) })
    };
    let expected = json!({
        "object": "upstream", "name": "gpu", "slots": null, "active": 1, "queued": 0, "queue": 1000,
        "limits": limits(200, 110),
        "credentials": [
            { "name": "A", "state": "ok", "retry_after": null, "active": 0, "limits": limits(100, 20) },
            { "name": "B", "state": "ok", "retry_after": null, "active": 1, "limits": limits(100, 90) },
        ],
        "accounts": [
            { "account": "large", "weight": 3, "active": 0, "queued": 0, "share": 0.75 },
            { "account": "small", "weight": 1, "active": 0, "queued": 0, "share": 0.25 },
            { "account": "new", "weight": 1, "active": 1, "queued": 0, "share": 0.0 },
        ],
    });
    assert_eq!(rig.report(""), expected);
    (0..30).for_each(|number| _ = rig.run(sized(&format!("more-{number}"), 1)));
    assert_eq!(rig.report("/accounts").as_array().unwrap().len(), 20);
}
