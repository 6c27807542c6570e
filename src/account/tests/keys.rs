//! Keys, settings and the record of refusals.

use super::*;

const POLICY: &str = "version = 1
limits.rpm = { count = 'requests', per = '1h' }
pools.image = {}
plans.free = { min_deposit = 0, limits.rpm = 1 }
[sessions]
per_account_ceiling = 5";

#[test]
fn a_key_must_match_in_full_and_works_until_it_expires() {
    let mut rig = Rig::new(POLICY);
    let added = rig.add_key(1, json!({ "name": "web", "expires_at": START.0 / 1000 + 60 }));
    assert_eq!([&added["name"], &added["hint"], &added["expires_at"]], ["web", "hint", "2030-01-01T00:01:00Z"]);
    assert_eq!(added["created_at"], "2030-01-01T00:00:00Z");
    rig.caller = KeyHash(key(1).0.replace("1", "2").replacen("2", "1", 1));
    assert_eq!(rig.run(Demand::default()).unwrap_err().message, "This API key is not valid.");
    rig.caller = key(1);
    rig.pass(Millis(59_999));
    let session = rig.open_session();
    rig.pass(Millis(1));
    assert_eq!(rig.run(Demand::default()).unwrap_err().message, "This API key has expired.");
    assert_eq!(rig.watch(session, Millis::ZERO).0, Reason::KeyRevoked);
    let change = |fields| Admin::ChangeKey { id: key(1).id(), fields };
    assert_eq!(refusal(rig.admin(change(json!({ "expires_at": START.0 })))).param.unwrap(), "expires_at");
    assert_eq!(data(rig.admin(change(json!({ "expires_at": null }))))["name"], "web");
    rig.run(Demand::default()).unwrap();
}

#[test]
fn a_revoked_key_never_comes_back_and_leaves_the_list_after_30_days() {
    let mut rig = Rig::new(POLICY);
    assert_eq!(rig.add_key(0, json!({ "name": "again" }))["name"], Json::Null);
    rig.add_key(1, json!({}));
    (0..2).for_each(|_| assert_eq!(data(rig.admin(Admin::RevokeKey { id: key(0).id() }))["revoked"], true));
    assert_eq!(rig.account.books().keys, 1);
    let again = Admin::AddKey { hash: key(0), hint: String::new(), fields: json!({}) };
    assert_eq!(refusal(rig.admin(again)).code, Code::Conflict);
    for (days, listed) in [(29, 2), (1, 1)] {
        rig.pass(Millis::DAY.times(days));
        assert_eq!(data(rig.admin(Admin::Keys { cursor: String::new() }))["data"].as_array().unwrap().len(), listed);
        assert_eq!(rig.run(Demand::default()).unwrap_err().code, Code::InvalidApiKey);
    }
}

#[test]
fn settings_read_back_as_they_were_set() {
    let mut rig = Rig::new(POLICY);
    let settings = json!({
        "name": "Acme", "plan": "free", "tier_override": 0, "limits": { "rpm": 7 }, "sessions": 5,
        "pools": { "image": { "slots": 2 } }, "timeout": "90s", "suspended": false, "location_hint": "weur",
    });
    rig.configure(settings.clone());
    rig.pass(seconds(1));
    rig.restart();
    let report = rig.configure(json!({ "timeout": 90 }));
    assert_eq!((&report["settings"], &report["created_at"]), (&settings, &json!("2030-01-01T00:00:00Z")));
    assert_eq!(refusal(rig.admin(Admin::Configure { changes: json!({ "sessions": 6 }) })).param.unwrap(), "sessions");
    let admit = rig.request(Demand::default());
    assert!(matches!(rig.send(admit).1, Reply::Admitted(grant) if grant.timeout == Some(seconds(90))));
}

#[test]
fn a_callers_reads_come_with_its_quota_status() {
    let mut rig = Rig::new(POLICY);
    assert_eq!(
        rig.answer(Command::Limits { caller: key(0).into(), user: String::new() }).quota_status.unwrap().gauges[0].name,
        "rpm"
    );
    assert!(rig.answer(Command::Limits { caller: key(9).into(), user: String::new() }).quota_status.is_none());
}

#[test]
fn refusals_cost_one_write_a_minute_and_are_there_the_next_day() {
    let mut rig = Rig::new(POLICY);
    rig.run(under(&["rpm"])).unwrap();
    let before = rig.store.rows_written.get();
    for _ in 0..150 {
        rig.run(under(&["rpm"])).unwrap_err();
        rig.pass(seconds(1));
    }
    assert_eq!(rig.store.rows_written.get() - before, 3);
    assert_eq!(rig.account.refusals_due(), Some(START + seconds(180)));
    rig.pass(seconds(30));
    rig.report("");
    rig.pass(Millis::DAY);
    rig.restart();
    let listed = data(rig.admin(Admin::Refusals))["data"].clone();
    assert_eq!([&listed[0]["count"], &listed[0]["limit"], &listed[1]], [&json!(150), &json!("rpm"), &Json::Null]);
    assert_eq!(listed[0]["shadow"], false);
}

#[test]
fn refusals_are_merged_only_with_recent_ones_of_the_same_key_route_and_cause() {
    let mut rig = Rig::new(POLICY);
    rig.add_key(1, json!({}));
    let complain = |rig: &mut Rig, caller, route: &str, code| {
        let (caller, complaint) = (key(caller), Some(Refusal::new(code, "")));
        rig.ask(Command::Peek {
            caller: caller.into(),
            user: String::new(),
            route: route.into(),
            limits: Vec::new(),
            model: String::new(),
            complaint,
            times: None,
        });
        data(rig.admin(Admin::Refusals))["data"].as_array().unwrap().len()
    };
    let (json, audio) = (Code::InvalidJson, Code::InvalidAudio);
    let cases = [(0, "a", json), (1, "a", json), (0, "b", json), (0, "a", audio), (0, "a", json)];
    assert_eq!(cases.map(|(caller, route, code)| complain(&mut rig, caller, route, code)), [1, 2, 3, 4, 4]);
    rig.pass(Millis::MINUTE);
    assert_eq!(complain(&mut rig, 0, "a", json), 5);
    assert_eq!((0..60).map(|route| complain(&mut rig, 0, &route.to_string(), json)).max(), Some(50));
}
